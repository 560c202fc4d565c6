import type { Database } from '../../db/index.js'

interface Step {
  position: string
  from: string
  /** `undefined` for a drop. */
  to: string | undefined
}

/** The renames and drops in a stretch of the change log. */
export class Lineage {
  /** By the name that they take from a store, in order. */
  readonly #steps = new Map<string, Step[]>()

  static async read(db: Database, after: string, end: string): Promise<Lineage> {
    const lineage = new Lineage()
    for await (const change of db.changes({
      after,
      follow: false,
      customCodecs: 'bytes',
      versions: 'stored',
      renames: true,
    })) {
      const { position, store } = change
      if (position > end) break
      if (change.op === 'rename') lineage.#add({ position, from: change.from, to: store })
      else if (change.op === 'drop') lineage.#add({ position, from: store, to: undefined })
    }
    return lineage
  }

  /** What the store that had `name` at `position` is called at the end, unless it is dropped by then. */
  lastName(name: string, position: string): string | undefined {
    const step = this.#steps.get(name)?.find((each) => each.position > position)
    if (!step) return name
    return step.to === undefined ? undefined : this.lastName(step.to, step.position)
  }

  /** The last names of the stores that are renamed after `position`. */
  renamedAfter(position: string): (string | undefined)[] {
    return [...this.#steps.values()]
      .flat()
      .flatMap((step) =>
        step.to !== undefined && step.position > position ? [this.lastName(step.to, step.position)] : [],
      )
  }

  #add(step: Step): void {
    const steps = this.#steps.get(step.from) ?? []
    steps.push(step)
    this.#steps.set(step.from, steps)
  }
}
