/** Which transactions must come before which, and why. Nodes are numbers. */
export class Dependencies {
  #edges = []

  add(from, to, kind) {
    if (from !== to) (this.#edges[from] ??= []).push({ from, to, kind })
  }

  /** The edges of one cycle that uses only `kinds`, if there is one. Long histories would overflow a recursion. */
  findCycle(kinds) {
    const [finished, depthOf] = [new Set(), new Map()]
    for (let root = 0; root < this.#edges.length; root++) {
      if (finished.has(root)) continue
      const path = [{ node: root, tried: 0 }]
      depthOf.set(root, 0)
      while (path.length > 0) {
        const step = path.at(-1)
        const edge = (step.edge = this.#edges[step.node]?.[step.tried++])
        if (!edge) {
          finished.add(path.pop().node)
          depthOf.delete(step.node)
        } else if (kinds.includes(edge.kind) && !finished.has(edge.to)) {
          if (depthOf.has(edge.to)) return path.slice(depthOf.get(edge.to)).map((each) => each.edge)
          depthOf.set(edge.to, path.push({ node: edge.to, tried: 0 }) - 1)
        }
      }
    }
    return undefined
  }
}
