// Catalog entries as users see them.
import { type KeyPart, partsOf } from '../../encoding/key/index.js'
import type { StoredEnd, StoredIndex, StoredStore, StoreKind } from '../../native/catalog-entry.js'
import type { IndexDescription } from '../indexes/types.js'
import { declaredVersion } from '../versions/index-shapes.js'

/** The records that one end of a relation's edges must name. */
export interface EndDescription {
  /** The name of the store, which may have been dropped since. */
  store: string
  /** The parts that their keys start with, when the end is an `under` view. */
  prefix: KeyPart[]
}

/** One name in the database. */
export interface Description {
  /** Unique among stores, counters and relations. */
  name: string
  /** Its former names that still lead to it, oldest first, if there are any. See `renameStore`. */
  aliases?: string[]
  /** Whether `store`, `counters` or `relation` opens it. */
  kind: StoreKind
  /** The name of the codec that its values are written in. */
  codec: string
  /** Present if values are compressed as they are written. */
  compression?: true
  /** The version that it has moved to. Absent while that is 1. */
  version?: number
  /** Present until `upgradeAll` has finished: the oldest version that a record may have. */
  oldestVersion?: number
  /** Those that any handle has declared, built or not. */
  indexes: IndexDescription[]
  /** Where a relation's sources are, if it names a store for them. */
  from?: EndDescription
  /** Where a relation's targets are, if it names a store for them. */
  to?: EndDescription
  /** Whether a relation keeps each edge in both directions. */
  twoWay?: boolean
}

export function describe(store: StoredStore): Description {
  const { name, kind, codec, compression, indexes, from, to, twoWay = false } = store
  const declared = indexes.filter((index) => !index.name.startsWith('$'))
  const description: Description = { name, kind, codec, indexes: declared.map(describeIndex) }
  if (store.aliases) description.aliases = store.aliases
  if (compression?.on) description.compression = true
  const { current = 1, oldest = 1 } = store.versions ?? {}
  if (current > 1) description.version = current
  if (oldest < current) description.oldestVersion = oldest
  if (from) description.from = describeEnd(from)
  if (to) description.to = describeEnd(to)
  return kind === 'relation' ? { ...description, twoWay } : description
}

/** It marks an index's successor, which is being built to replace it, or an older version that is kept. */
const NAME_PREFIX = /^\$(?:next|v\d+):/

/** The name that an index was declared by. */
export function declaredName({ name }: Pick<StoredIndex, 'name'>): string {
  return name.replace(NAME_PREFIX, '')
}

function describeIndex(index: StoredIndex): IndexDescription {
  const { name, on, unique, multi, multiPart, fold, storeVersion, buildFrom } = index
  const version = declaredVersion(index)
  const description: IndexDescription = { name, on, unique, multi, version, ready: buildFrom === undefined }
  if (multiPart !== undefined) description.multiPart = multiPart
  if (fold) description.fold = fold
  if (storeVersion) description.storeVersion = storeVersion
  return description
}

function describeEnd({ store, prefix }: StoredEnd): EndDescription {
  return { store, prefix: partsOf(Buffer.from(prefix)) }
}
