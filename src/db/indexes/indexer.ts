// Works out a record's index values, for the indexes that its store had when last looked at.
//
// That knowledge is only a guess: each put names the layout that it was encoded for, and the writer
// hands it back if the store's indexes have changed since.
import { types } from 'node:util'
import { encodeIndexValue, readKey } from '../../encoding/key/index.js'
import type { StoredIndex, StoredStore } from '../../native/catalog-entry.js'
import { about, CairnError, messageOf } from '../../util/errors.js'
import { ownPathReader, pathReader } from '../../util/field-path.js'
import { declaredName } from '../store/description.js'
import type { IndexShapes } from '../versions/index-shapes.js'
import { type Declared, hasSameValues } from './declared.js'
import type { IndexFunctions } from './functions.js'
import { valuesReader } from './values.js'
import { IndexVersions } from './versions.js'

/** The index that every relation has on the second part of its keys. */
const TO_INDEX = '$to'
/** No store has an even layout other than 0, so a put with this one always comes back. */
export const UNKNOWN_LAYOUT = 2
/** In place of a record's values in an index, it leaves them to code that can work them out. */
export const PENDING: Buffer = Buffer.of(0)
export const NO_VALUES: Buffer = Buffer.alloc(0)

/** Gives a record's encoded values in one index. */
export type Extractor = (value: unknown, key: () => Buffer) => (Buffer | undefined)[]

export class Indexer {
  layout = 0
  /** Whether `pack` looks at the value, which must then be decoded. */
  needsValue = false
  #extractors: Extractor[] = []
  /** A unique index whose function this handle lacks. */
  #missing: string | undefined
  readonly versions: IndexVersions

  constructor(
    readonly store: string,
    readonly declared: readonly Declared[],
    readonly functions: IndexFunctions,
    readonly shapes: IndexShapes,
  ) {
    this.versions = new IndexVersions(declared, functions, shapes.version)
  }

  adopt({ layout, indexes }: StoredStore): void {
    this.versions.stored = indexes
    const extractors = indexes.map((index) => this.#extractorForPuts(index))
    this.#missing = indexes.find((_, place) => !extractors[place])?.name
    const usable = this.#missing === undefined
    this.#extractors = usable ? (extractors as Extractor[]) : []
    this.layout = usable ? layout : UNKNOWN_LAYOUT
    this.needsValue = usable && indexes.some(({ name }) => name !== TO_INDEX)
  }

  get isEmpty(): boolean {
    return this.#extractors.length === 0
  }

  /** Only right after `adopt` is it certain that the index is still there. */
  checkUsable(): void {
    if (this.#missing === undefined) return
    throw new CairnError(
      'INDEX_MISMATCH',
      `${this.#show(this.#missing)} is unique and computed, and this handle lacks its function at that version; open the store with it in indexes, or drop it`,
      { store: this.store, index: this.#missing },
    )
  }

  pack(value: unknown, key: () => Buffer): Buffer {
    return packValues(this.#extractors.map((extract) => extract(value, key)))
  }

  /** `undefined` when this handle lacks the index's function. */
  extractorOf(index: StoredIndex): Extractor | undefined {
    if (index.name === TO_INDEX) return (_, key) => [edgeTarget(key())]
    const extract = this.shapes.adapt(index, (definition) => this.#valuesOf(definition))
    if (!extract) return undefined
    return (value) => {
      try {
        return extract(value)
      } catch (error) {
        throw about(error, { store: this.store, index: declaredName(index) })
      }
    }
  }

  /**
   * Only a finished unique index needs its function: in any other, the record is left pending. A successor or a
   * kept version refuses no record either.
   */
  #extractorForPuts(index: StoredIndex): Extractor | undefined {
    const extract = this.extractorOf(index)
    if (!extract && index.unique && !index.buildFrom) return undefined
    if (!extract) {
      // Another open on this database handle may yet bring the function.
      return (value, key) =>
        this.extractorOf(index) ? this.#extractorForPuts(index)!(value, key) : [PENDING]
    }
    if (index.name === declaredName(index)) return extract
    return (value, key) => {
      try {
        return extract(value, key)
      } catch {
        return [PENDING]
      }
    }
  }

  #valuesOf(index: StoredIndex): ((value: unknown) => (Buffer | undefined)[]) | undefined {
    if (index.on) return valuesReader(index, index.on.map(index.allFields ? pathReader : ownPathReader))
    const compute = this.#function(index)
    return compute && valuesReader(index, [compute])
  }

  #function(index: StoredIndex): ((value: unknown) => unknown) | undefined {
    const name = declaredName(index)
    const isIt = ({ definition }: Declared): boolean =>
      definition.name === name && hasSameValues(definition, index)
    const compute = (this.declared.find(isIt) ?? this.functions.find(isIt))?.compute
    if (!compute) return undefined
    return (value) => {
      try {
        const computed = compute(value)
        if (!types.isPromise(computed)) return computed
        computed.catch(() => {})
        throw new Error('it returned a promise')
      } catch (cause) {
        const message = `the function of ${this.#show(name)} failed (${messageOf(cause)}); have it return undefined to leave a record out`
        throw new CairnError('INVALID_VALUE', message, { cause })
      }
    }
  }

  #show(index: string): string {
    return `index ${JSON.stringify(index)} of ${JSON.stringify(this.store)}`
  }
}

function edgeTarget(key: Buffer): Buffer | undefined {
  const parts = readKey(key, 0, key.length)
  return Array.isArray(parts) ? encodeIndexValue([parts[1]]) : undefined
}

/** For each value: the place of its index in `byIndex`, and its bytes behind their length. */
export function packValues(byIndex: readonly (Buffer | undefined)[][]): Buffer {
  let size = 0
  for (const values of byIndex) for (const value of values) if (value) size += 5 + value.length
  const packed = Buffer.allocUnsafe(size)
  let at = 0
  byIndex.forEach((values, place) => {
    for (const value of values) {
      if (!value) continue
      packed[at] = place
      packed.set(value, packed.writeUInt32LE(value.length, at + 1))
      at += 5 + value.length
    }
  })
  return packed
}
