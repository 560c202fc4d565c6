// Catalog entries, as they cross to and from the addon in JSON.

/** What a name in the database stands for. */
export type StoreKind = 'store' | 'counters' | 'relation'

/** What the catalog keeps of an index's declaration. */
export interface IndexDefinition {
  name: string
  on?: string[] | undefined
  unique: boolean
  multi: boolean
  /** Of a compound `multi` index, the path that holds the list. Without it, any one may. */
  multiPart?: string | undefined
  fold?: 'case' | undefined
  /** The declared version, raised for each version of the store by `forStoreVersion`. */
  version: number
  /** Whether `on` is read by `pathReader`. It is set only where that can differ from `ownPathReader`. */
  allFields?: true | undefined
  /** The version of the store's shape that it reads, unless that is 1. */
  storeVersion?: number | undefined
}

export interface StoredEnd {
  store: string
  prefix: number[]
}

/** What is fixed about a store for as long as it exists. */
export interface Definition {
  name: string
  kind: StoreKind
  codec: string
  from?: StoredEnd | undefined
  to?: StoredEnd | undefined
  twoWay?: boolean | undefined
}

export interface StoredIndex extends IndexDefinition {
  number: number
  space: number
  /** While it is being built, the encoded key to go on from. */
  buildFrom?: number[]
  /** Whether a record has been left pending in it. */
  mayHavePending?: true
  /** Of an older version that is kept beside a newer one: when it was replaced, or last declared. */
  keptAt?: number
  /** How newer versions of the store declare it, oldest first. */
  shared?: IndexDefinition[]
  /** Set by the handle: the index reads another shape than the handle's. */
  foreign?: true
  /** Set by a handle that shares it: the index as it is stored. */
  earlier?: StoredIndex
}

/** A store, an alias or an index that was dropped, and has not been made again. */
export interface Dropped {
  name: string
  /** The id of the handle that dropped it. */
  by: string
  /** Of an alias: the name that its store had then. */
  aliasOf?: string
}

export interface StoredStore extends Definition {
  aliases?: string[]
  /** What tells it from other stores through all its renames, where that is not simply its name. */
  origin?: string
  droppedIndexes?: Dropped[]
  indexes: StoredIndex[]
  layout: number
  /** Left out while the store has version 1. Records before `upgradeFrom` have the current version. */
  versions?: { current: number; oldest: number; upgradeFrom?: number[] }
  compression?: { on: boolean }
}
