import type { Key, KeyRange } from '../../encoding/key/index.js'
import type { StoreKind } from '../../native/catalog-entry.js'

interface Fields<Op, K, Value, Previous> {
  /** What happened, which decides the types of the other fields. */
  op: Op
  /** Without the prefix, when an `under` view is watched. */
  key: K
  /** What an insert or an update wrote. */
  value: Value
  /** What an update, a delete or an expiry removed. */
  previous: Previous
  /** The number of the commit, which is also the version of a record that it wrote. */
  version: number
  /** When the written record expires, in milliseconds since the Unix epoch. */
  expiresAt: number | undefined
  /** The version of the store whose shape `value` has. Absent if that is 1. */
  storeVersion?: number
  /** The same for `previous`. */
  previousStoreVersion?: number
}

/**
 * What one commit did to one key. `clear` and `drop` stand for every record of the store at once, since those
 * take no time at any size.
 */
export type Change<Value = unknown, K extends Key = Key> =
  | Fields<'insert', K, Value, undefined>
  | Fields<'update', K, Value, Value>
  | Fields<'delete' | 'expire', K, undefined, Value>
  | Fields<'clear' | 'drop', undefined, undefined, undefined>

/** A change in the change log. */
export type LoggedChange = Change & {
  /** The name of the store, counters or relation. */
  store: string
  /** Which of those three it is. */
  kind: StoreKind
  /** Pass it as `after` to go on from here. Later positions compare greater. */
  position: string
}

/** A `renameStore` in the change log. The store's changes before it have the name `from`. */
export interface LoggedRename extends Omit<LoggedChange, 'op' | 'key' | 'value' | 'previous'> {
  /** Tells it from a `LoggedChange`. */
  op: 'rename'
  /** The name that `store` had until then. */
  from: string
}

/** What all feeds of changes take. */
export interface FeedOptions {
  /** Ends the feed with `ABORTED`. */
  signal?: AbortSignal
  /** Whether waiting for a change keeps the process alive. By default it does. */
  persistent?: boolean
}

/** Options of `store.watch`: one key, a range, or by default the whole store. */
export interface WatchOptions<K = Key> extends KeyRange<K>, FeedOptions {
  /** Only this key. It cannot be given with a range. */
  key?: K
  /** How many changes may wait to be read, before `WATCH_OVERFLOW`. By default 10,000. */
  buffer?: number
}

/** Options of `db.changes`. */
export interface ChangesOptions extends FeedOptions {
  /** A change's or a transaction's `position`. By default the feed starts with the oldest change that is kept. */
  after?: string
  /** Only the changes of these stores. One that is named here by an alias has that name in its changes. */
  stores?: readonly string[]
  /** With `false` the feed ends at the end of the log, instead of waiting for more. */
  follow?: boolean
  /** With `'bytes'`, a store that has a custom codec gives what the codec wrote, and need not have been opened. */
  customCodecs?: 'decode' | 'bytes'
  /** By default a store that this handle has opened gives that open's shape. With `'stored'`, no value is upgraded. */
  versions?: 'upgrade' | 'stored'
}

/** For how long committed changes stay in the change log. */
export interface ChangeLogOptions {
  /** Milliseconds from the commit, or `Infinity`. */
  keepMs: number
}
