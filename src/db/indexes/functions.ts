import type { IndexDefinition } from '../../native/catalog-entry.js'
import { type Declared, hasSameValues } from './declared.js'

/** The indexes that one database handle has declared on a store, with their functions, for its opens that declare none. */
export class IndexFunctions {
  /** The latest first. */
  #known: Declared[] = []

  /** Each version of each index, and the number of the last open that declared it. */
  #versions: { definition: IndexDefinition; open: number }[] = []
  /** How many opens that declared an index have succeeded. */
  opens = 0

  noteOpen(declared: readonly Declared[]): void {
    if (declared.length > 0) this.opens++
    for (const { definition } of declared) {
      const { name, version } = definition
      const others = this.#versions.filter(
        (it) => it.definition.name !== name || it.definition.version !== version,
      )
      this.#versions = [...others, { definition, open: this.opens }]
    }
  }

  /** The versions of the index `name` that were declared after the first `opens` opens. */
  declaredSince(opens: number, name: string): IndexDefinition[] {
    const found = this.#versions.filter(({ definition, open }) => open > opens && definition.name === name)
    return found.map(({ definition }) => definition)
  }

  find(isWanted: (declared: Declared) => boolean): Declared | undefined {
    return this.#known.find(isWanted)
  }

  get isEmpty(): boolean {
    return this.#known.length === 0
  }

  /** Takes over those that it lacks, from another name of the same store. */
  learnFrom(other: IndexFunctions): void {
    const lacks = ({ definition: wanted }: Declared): boolean =>
      !this.find(({ definition }) => definition.name === wanted.name && hasSameValues(definition, wanted))
    this.#known = [...this.#known, ...other.#known.filter(lacks)]
  }

  /** Gives the function that takes them back, for an open that fails. */
  add(declared: readonly Declared[]): () => void {
    const added = declared.filter(({ compute }) => compute)
    const isReplaced = ({ definition: old }: Declared): boolean =>
      added.some(({ definition }) => definition.name === old.name && hasSameValues(definition, old))
    const replaced = this.#known.filter(isReplaced)
    this.#known = [...added, ...this.#known.filter((known) => !isReplaced(known))]
    return () => {
      this.#known = [...this.#known.filter((known) => !added.includes(known)), ...replaced]
    }
  }
}
