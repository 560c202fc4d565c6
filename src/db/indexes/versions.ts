// Decides which version of an index a store's lookups mean, where older and newer code share a database.
import type { IndexDefinition, StoredIndex } from '../../native/catalog-entry.js'
import { declaredName } from '../store/description.js'
import { versionOf } from '../versions/index-shapes.js'
import { addressOf } from './address.js'
import { type Declared, standsFor } from './declared.js'
import type { IndexFunctions } from './functions.js'

/** The index that a lookup tries first. */
export interface Guess {
  readonly address: Buffer
  readonly fold: IndexDefinition['fold']
  /** Whether it is an older version, kept beside the current one. */
  readonly isKept: boolean
}

export function guessOf(index: Pick<StoredIndex, 'name' | 'version' | 'fold' | 'keptAt' | 'foreign'>): Guess {
  // No index has this version, so the lookup takes the detour, which looks at the catalog as it is then.
  const expected = index.foreign ? { ...index, version: 2 ** 63 } : index
  return { address: addressOf(expected), fold: index.fold, isKept: index.keptAt !== undefined }
}

export class IndexVersions {
  /** How many opens its database handle had made of the store before this one. */
  readonly #openedAfter: number
  readonly #guesses = new Map<string, Guess>()
  #guessedAfter = -1
  /** The store's indexes, when last looked at. */
  stored: readonly StoredIndex[] = []

  constructor(
    readonly declared: readonly Declared[],
    readonly functions: IndexFunctions,
    readonly storeVersion: number,
  ) {
    this.#openedAfter = functions.opens
  }

  /**
   * The index among `indexes` that answers for `name`. If the version that this store means is not there to be read,
   * that is only a definition, which has no `number`.
   */
  choose(indexes: readonly StoredIndex[], name: string): StoredIndex | IndexDefinition | undefined {
    const current = indexes.find((index) => index.name === name)
    const meant = this.#meant(name)
    if (current?.foreign && meant.length === 0)
      return indexes.find((it) => declaredName(it) === name && !it.foreign && !it.buildFrom) ?? current
    if (!current || meant.length === 0 || meant.some(({ version }) => version === current.version))
      return current
    // A higher version that another open declared may have been rolled back with its transaction.
    const wanted = meant.find(({ version }) => version < current.version) ?? this.#own(name)
    if (!wanted) return current
    return (
      indexes.find((index) => index.keptAt !== undefined && !index.buildFrom && standsFor(index, wanted)) ??
      wanted
    )
  }

  guess(name: string): Guess {
    if (this.#guessedAfter !== this.functions.opens) this.#guesses.clear()
    this.#guessedAfter = this.functions.opens
    const known = this.#guesses.get(name)
    if (known) return known
    const chosen = this.choose(this.stored, name) ?? this.#meant(name)[0]
    return chosen ? this.remember(name, chosen) : guessOf({ name, version: 0 })
  }

  remember(name: string, index: IndexDefinition): Guess {
    const guess = guessOf(index)
    this.#guesses.set(name, guess)
    return guess
  }

  /**
   * Its own declaration, and the higher ones that its database handle has made since. A store that declares
   * no such index means any that the handle has declared. The highest comes first.
   */
  #meant(name: string): IndexDefinition[] {
    const own = this.#own(name)
    const others = this.functions
      .declaredSince(own ? this.#openedAfter : 0, name)
      .filter((other) => versionOf(other) === this.storeVersion)
    const meant = own ? [...others.filter(({ version }) => version > own.version), own] : others
    return meant.sort((a, b) => b.version - a.version)
  }

  #own(name: string): IndexDefinition | undefined {
    return this.declared.find(({ definition }) => definition.name === name)?.definition
  }
}
