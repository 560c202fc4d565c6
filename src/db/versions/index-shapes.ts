// Tells which of a store's indexes read the handle's shape, and keeps up the others where it can.
//
// An index belongs to the store version that declared it, and to any other it is foreign. So a newer version builds
// its own, as for a raised index version, and the older is kept beside it. But every writer must keep up a unique
// index. Versions share that, each under a definition of its own that gives the same values.
import type { IndexDefinition, StoredIndex, StoredStore } from '../../native/catalog-entry.js'
import { CairnError, messageOf } from '../../util/errors.js'
import type { Converter } from './converter.js'

type Values = (Buffer | undefined)[]
type Extract = (value: unknown) => Values

/** What a definition may leave out. */
const UNSET = { on: undefined, allFields: undefined, multiPart: undefined, storeVersion: undefined }

export const versionOf = ({ storeVersion = 1 }: IndexDefinition): number => storeVersion

/** What a version of the store adds to the versions of its indexes, so that they replace those of older shapes. */
const INDEX_VERSIONS_PER_SHAPE = 2 ** 32

/** The version that the index's own options gave. */
export function declaredVersion(index: IndexDefinition): number {
  return index.version - (versionOf(index) - 1) * INDEX_VERSIONS_PER_SHAPE
}

/** The same declaration, as code of `storeVersion` makes it. */
export function forStoreVersion(index: IndexDefinition, storeVersion: number): IndexDefinition {
  const version = declaredVersion(index) + (storeVersion - 1) * INDEX_VERSIONS_PER_SHAPE
  return { ...index, version, storeVersion: storeVersion > 1 ? storeVersion : undefined }
}

export class IndexShapes {
  /** The definitions that this handle has found to agree with an index, by its space, which no other index ever has. */
  readonly agreed = new Map<number, IndexDefinition>()
  #current = 1

  constructor(
    readonly version: number,
    /** Without it, no other shape can be made. */
    readonly converter?: Converter,
  ) {}

  /** The store with each index under this version's definition, or marked as foreign. */
  present(stored: StoredStore): StoredStore {
    this.#current = stored.versions?.current ?? 1
    return { ...stored, indexes: stored.indexes.map((index) => this.#present(index)) }
  }

  /** Gives the values of `index` from the handle's shape. `extractOf` gives them from a definition's own shape. */
  adapt(index: StoredIndex, extractOf: (index: StoredIndex) => Extract | undefined): Extract | undefined {
    const extract = extractOf(index)
    if (!extract) return undefined
    if (index.foreign) return this.#downgrading(index, extract)
    const { earlier } = index
    const extractEarlier = earlier && versionOf(earlier) >= this.#current && extractOf(earlier)
    const other = extractEarlier && this.#downgrading(earlier, extractEarlier)
    if (!other) return extract
    return (value) => {
      const values = extract(value)
      if (textOf(values) === textOf(other(value))) return values
      throw new CairnError(
        'INDEX_MISMATCH',
        `the index ${JSON.stringify(index.name)} is shared with version ${versionOf(earlier)}, where this record has other values in it; write it once upgradeAll has run, or drop the index`,
      )
    }
  }

  #present(index: StoredIndex): StoredIndex {
    if (versionOf(index) === this.version || index.name === '$to') return index
    const own = index.shared?.find((each) => versionOf(each) === this.version) ?? this.agreed.get(index.space)
    if (!own) return { ...index, foreign: true }
    return { ...index, ...UNSET, ...own, name: index.name, unique: index.unique, earlier: index }
  }

  #downgrading(index: StoredIndex, extract: Extract): Extract | undefined {
    const { converter } = this
    const to = versionOf(index)
    if (!converter || to > this.version || to < converter.steps.oldestWritten) return undefined
    return (value) => {
      let old: unknown
      try {
        old = converter.asVersion(value, to)
      } catch (failure) {
        const message = `the record has no shape of version ${to} (${messageOf(failure)}); mend downgrade`
        throw new CairnError('DOWNGRADE_FAILED', message, { cause: (failure as Error).cause })
      }
      return extract(old)
    }
  }
}

function textOf(values: Values): string {
  return [...new Set(values.flatMap((value) => value?.toString('hex') ?? []))].toSorted().join()
}
