// Catalog entries as users see them.
import { hasCustomCodec } from '../../encoding/codec/index.js'
import { type KeyPart, partsOf } from '../../encoding/key/index.js'
import type { StoredEnd, StoredIndex, StoredStore, StoreKind } from '../../native/catalog-entry.js'
import { needsAllFields } from '../indexes/declared.js'
import type { IndexDescription } from '../indexes/types.js'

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
  /** Whether `store`, `counters` or `relation` opens it. */
  kind: StoreKind
  /** The name of the codec that its values are written in. */
  codec: string
  /** Present if values are compressed as they are written. */
  compression?: true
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
  if (compression?.on) description.compression = true
  if (from) description.from = describeEnd(from)
  if (to) description.to = describeEnd(to)
  return kind === 'relation' ? { ...description, twoWay } : description
}

/** The indexes that are sure to hold every record in which a query would find their fields. */
export function queryableIndexes(store: StoredStore): IndexDescription[] {
  const indexes = store.indexes.filter(
    ({ on, allFields }) => allFields || !needsAllFields(on, hasCustomCodec(store)),
  )
  return describe({ ...store, indexes }).indexes
}

/** Before the name of an index, it names the one that is being built to replace it. */
const SUCCESSOR_PREFIX = '$next:'

/** The name that an index was declared by. */
export function declaredName({ name }: StoredIndex): string {
  return name.startsWith(SUCCESSOR_PREFIX) ? name.slice(SUCCESSOR_PREFIX.length) : name
}

function describeIndex({ name, on, unique, multi, version, buildFrom }: StoredIndex): IndexDescription {
  return { name, on, unique, multi, version, ready: buildFrom === undefined }
}

function describeEnd({ store, prefix }: StoredEnd): EndDescription {
  return { store, prefix: partsOf(Buffer.from(prefix)) }
}
