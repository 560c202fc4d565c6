import type { Key } from '../../db/index.js'

/** A record as a backend keeps it. */
export interface MirrorRecord {
  /** The record's key. For an edge, `[encodeKey(from), encodeKey(to)]`. */
  key: Key
  /** The record's value. For a store with a custom codec, the bytes that the codec wrote. */
  value: unknown
  /** When it expires, in milliseconds since the Unix epoch. */
  expiresAt: number | undefined
  /** The version of the store whose shape `value` has. Absent if that is 1. */
  storeVersion?: number
}

/** What a batch does to one store. No key comes twice in it. */
export interface StoreBatch {
  /** The name of the store, counters or relation. It may hold any character. */
  name: string
  /** `'update'` keeps the other records and `'replace'` does not; both create the store. `'drop'` removes it. */
  op: 'update' | 'replace' | 'drop'
  /**
   * Only for a backend that has `renames`: the store was kept under this name before the batch,
   * and takes the place of any that has `name`. All the stores of a batch move at once, before anything else in it.
   */
  from?: string
  /** The records to write. They can be read once, and need not fit in memory. */
  records: AsyncIterable<MirrorRecord>
  /** The keys to remove, which the backend may lack. */
  deleted: readonly Key[]
}

/** One step of a mirror. After a failure, the same changes may come again. */
export interface Batch {
  /** What to do to each store. No store comes twice. */
  stores: readonly StoreBatch[]
  /** Opaque text, to be stored with the records or after them, and never before. */
  checkpoint: string
}

/** Somewhere to keep a copy of a database. Its calls never overlap. `backendSuite` in `cairnkv/testing` checks one. */
export interface Backend {
  /** Promises that `apply` stores all of a batch or none of it, also in a crash. */
  readonly atomic?: boolean
  /** Promises that `apply` follows a store's `from`. Without this and `atomic`, a rename leads to a new full copy. */
  readonly renames?: boolean
  /** The checkpoint of the last batch, or `undefined` before the first. */
  checkpoint(): Promise<string | undefined>
  /** Resolves once the batch is durable. */
  apply(batch: Batch): Promise<void>
  /** A store's records, in any order. An unknown store has none. */
  read(store: string): AsyncIterable<MirrorRecord>
}

/** Options of `mirror`. */
export interface MirrorOptions {
  /** The names of the stores, counters and relations to mirror, which need not exist yet. By default all. A renamed one stays mirrored. */
  stores?: readonly string[]
  /** Start with a new copy, even if the backend holds another database's. */
  overwrite?: boolean
  /** For how long the change log keeps changes, if the mirror has to turn it on. By default an hour. */
  keepMs?: number
  /** The longest pause between attempts on a failing backend, in milliseconds. By default 30,000. */
  maxRetryDelay?: number
  /** Gets each failure. By default it is a process warning. */
  onError?: (error: unknown) => void
}

/** A backend that is being kept in step. */
export interface Mirror extends AsyncDisposable {
  /**
   * Resolves once the backend has every write that had resolved before the call. It waits through failures of the
   * backend, and keeps the process alive meanwhile. If the mirror or the database closes first, it is `CLOSED`.
   */
  caughtUp(options?: { signal?: AbortSignal }): Promise<void>
  /** Stops, once the backend is no longer in use. It does not catch up first. */
  close(): Promise<void>
}
