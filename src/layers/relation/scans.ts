// The scans that take more than one pass over the edge store, or fold its rows.
import { decodeKey, type Key } from '../../db/index.js'
import { idOfEncoded } from '../shared/key-id.js'
import type { Edges, Node } from './edges.js'
import type { EdgeScanOptions, Step, WalkOptions } from './types.js'

/** Enough that nodes with few edges do not cost a seek each, and few enough that a hub costs little. */
const EDGES_PER_SEEK = 64

export async function* distinctSources(
  edges: Edges,
  { reverse, signal }: EdgeScanOptions,
): AsyncGenerator<Key> {
  const options = { reverse, signal, limit: EDGES_PER_SEEK }
  let last: Node | undefined
  for (;;) {
    const keys = await (last ? edges.keysBeyond(last, options) : edges.keys(undefined, options).toArray())
    for (const key of keys) {
      const source = edges.sourceOf(key)
      if (last && Buffer.compare(last, source) === 0) continue
      last = source
      yield decodeKey(source)
    }
    if (keys.length < EDGES_PER_SEEK) return
  }
}

export async function* groups(
  edges: Edges,
  { reverse, signal }: EdgeScanOptions,
): AsyncGenerator<[Key, Key[]]> {
  let source: Node | undefined
  let targets: Key[] = []
  const group = (of: Node): [Key, Key[]] => [decodeKey(of), reverse ? targets.toReversed() : targets]
  for await (const key of edges.keys(undefined, { reverse, signal })) {
    if (source && Buffer.compare(source, edges.sourceOf(key)) !== 0) {
      yield group(source)
      targets = []
    }
    source = edges.sourceOf(key)
    targets.push(decodeKey(edges.targetOf(key)))
  }
  if (source) yield group(source)
}

export async function* walk(edges: Edges, start: Node, options: WalkOptions): AsyncGenerator<Step> {
  const { depth: deepest = Infinity, signal } = options
  const seen = new Set([idOfEncoded(start)])
  let frontier = [start]
  for (let depth = 1; depth <= deepest && frontier.length > 0; depth++) {
    const next: Node[] = []
    for (const parent of frontier) {
      for await (const key of edges.keys(parent, { signal })) {
        const node = edges.targetOf(key)
        const id = idOfEncoded(node)
        if (seen.has(id)) continue
        seen.add(id)
        next.push(node)
        yield { key: decodeKey(node), depth, parent: decodeKey(parent) }
      }
    }
    frontier = next
  }
}
