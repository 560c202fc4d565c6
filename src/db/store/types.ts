import type { CodecOption } from '../../encoding/codec/index.js'
import type { Key } from '../../encoding/key/index.js'
import type { IndexOptions, IndexProgress, IndexSource } from '../indexes/types.js'
import type { Downgrades, Upgrades } from '../versions/step-types.js'
import type { StandardSchema } from './schema.js'

/** How to open a store. Its codec, compression, version and indexes are remembered; pass the rest each time. */
export interface StoreOptions<Value, K extends Key = Key> {
  /**
   * The field that holds a value's key, several fields that make a tuple, or a function that gives it. Used by
   * `insert` and `save`. In an `under` view, the first of several fields stand for the view's parts.
   */
  key?:
    | (unknown extends Value ? string : keyof Value & string)
    | readonly (unknown extends Value ? string : keyof Value & string)[]
    | ((value: Value) => K)
  /** How values become bytes. By default the codec that the store was made with, or for a new one `'msgpack'`. */
  codec?: CodecOption<Value>
  /**
   * Whether values are compressed as they are written, by every handle and process. Leave it out to keep the store's
   * setting, which at first is off. Records that are already there follow by the next `db.compact()`.
   */
  compression?: boolean
  /** A Standard Schema (zod, valibot and others) that checks each write. Its output is what is stored. */
  schema?: StandardSchema<unknown, Value>
  /**
   * The version of the values' shape, by default 1. A store that has moved to a newer one is `STORE_UPGRADED`.
   * With `'any'`, for tools that inspect or copy, records come as they are stored, each with its `storeVersion`.
   */
  version?: number | 'any'
  /** For each version, the function that makes its shape from the one before. Older records are upgraded as they are read. */
  upgrade?: Upgrades<NoInfer<Value>>
  /**
   * For each version, the function that makes the shape before it. While they reach down to the store's version, the
   * handle writes that shape and older code goes on working. Otherwise the open moves the store to the oldest that they reach.
   */
  downgrade?: Downgrades<NoInfer<Value>>
  /** How long a record lives, in milliseconds, unless a write says otherwise. */
  ttl?: number
  /** Keeps the decoded values of the keys that are read most. They are deeply frozen, and never stale. */
  cache?: { maxEntries: number }
  /**
   * Indexes by name. The database remembers them and keeps them up. One that is new is built from the records
   * before the store is given to you; one that has changed is `INDEX_MISMATCH`, unless its `version` differs.
   * A higher version replaces the stored index, and a lower one is kept beside it.
   */
  indexes?: Record<string, IndexSource<NoInfer<Value>> | IndexOptions<NoInfer<Value>>>
  /** Called after each batch of an index's build. */
  onProgress?: (progress: IndexProgress) => void
  /** Fail with `STORE_NOT_FOUND` instead of creating the store. */
  mustExist?: boolean
  /** Fail with `STORE_EXISTS` instead of opening the store. */
  mustNotExist?: boolean
}

/** How long written records live. */
export interface TtlOptions {
  /** Milliseconds from the commit, or `null` for no expiry. By default the store's `ttl`. */
  ttl?: number | null
  /** In place of `ttl`: when they expire, in milliseconds since the Unix epoch. */
  expiresAt?: number
}

/** Options of `insert`. */
export interface InsertOptions extends TtlOptions {
  /** With `version: 'any'`, and only then: the version of the value's shape. It cannot be newer than the store. */
  storeVersion?: number
}

/** Options of `put` and `save`. */
export interface PutOptions extends InsertOptions {
  /** Write only if the record has this version, or with `null` only if there is none; else `VERSION_MISMATCH`. */
  ifVersion?: number | null
}

/** One step of `batch`. */
export type BatchOperation<Input, K extends Key = Key> =
  ({ type: 'put'; key: K; value: Input } & TtlOptions) | { type: 'delete'; key: K }

/** Options of `delete`. */
export interface DeleteOptions {
  /** Fail with `NOT_FOUND` when there is no record. */
  mustExist?: boolean
  /** Delete only if the record has this version; else `VERSION_MISMATCH`. */
  ifVersion?: number | null
}

/** A record with what the database knows about it. */
export interface Entry<Value, K extends Key = Key> {
  /** Without the parts that `under` has put before it. */
  key: K
  /** As `get` would give it. */
  value: Value
  /** The number of the commit that wrote it. Inside a transaction, 0 for that transaction's own write. */
  version: number
  /** When it expires, in milliseconds since the Unix epoch. */
  expiresAt: number | undefined
  /** Only with `version: 'any'`: the version of the value's shape. */
  storeVersion?: number
}

/** What a store with a `cache` gives out. */
export type DeepReadonly<T> = T extends
  Date | RegExp | ArrayBuffer | ArrayBufferView | ReadonlyMap<unknown, unknown> | ReadonlySet<unknown>
  ? T
  : T extends object
    ? { readonly [Field in keyof T]: DeepReadonly<T[Field]> }
    : T
