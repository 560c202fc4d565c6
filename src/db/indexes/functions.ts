import { type Declared, isSameIndex } from './declared.js'

/** The computed indexes that one database handle has declared on a store, for its opens that declare none. */
export class IndexFunctions {
  /** The latest first. */
  #known: Declared[] = []

  find(isWanted: (declared: Declared) => boolean): Declared | undefined {
    return this.#known.find(isWanted)
  }

  get isEmpty(): boolean {
    return this.#known.length === 0
  }

  /** Gives the function that takes them back, for an open that fails. */
  add(declared: readonly Declared[]): () => void {
    const added = declared.filter(({ compute }) => compute)
    const isReplaced = ({ definition: old }: Declared): boolean =>
      added.some(({ definition }) => definition.name === old.name && isSameIndex(definition, old))
    const replaced = this.#known.filter(isReplaced)
    this.#known = [...added, ...this.#known.filter((known) => !isReplaced(known))]
    return () => {
      this.#known = [...this.#known.filter((known) => !added.includes(known)), ...replaced]
    }
  }
}
