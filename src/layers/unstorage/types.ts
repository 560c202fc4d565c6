import type { Database } from '../../db/index.js'
import type { AdapterOptions } from '../shared/attachment.js'

/** Options of `cairnDriver`. Give `path` or `db`. */
export interface CairnDriverOptions extends AdapterOptions {
  /** A directory or a `postgres://` URL, which is opened at the first use and closed by `dispose`. */
  path?: string | URL
  /** A database, which `dispose` leaves open. */
  db?: Database
  /** An item's default time to live, in seconds as everywhere in unstorage. */
  ttl?: number
  /** Gets what goes wrong while watching. By default that is a process warning. */
  onError?: (error: unknown) => void
}

/** Options of a write, which overrule the driver's. */
export interface ItemOptions {
  /** Seconds to live, or 0 for ever. */
  ttl?: number
}

/** Called after an item's change has committed. An expiry or a clear is a `'remove'`. */
export type WatchCallback = (event: 'update' | 'remove', key: string) => unknown

/** Fits unstorage's `Driver`, and is spelt out so that these types need no other package. */
export interface CairnDriver {
  /** Always `'cairnkv'`. */
  name: string
  /** Tells unstorage that the driver expires items itself. */
  flags: { ttl: boolean }
  /** What `cairnDriver` was given. */
  options: CairnDriverOptions
  /** Whether there is an item that has not expired. Its value is not decoded. */
  hasItem(key: string): Promise<boolean>
  /** The item as text, even if it was stored raw, or `null`. */
  getItem(key: string): Promise<string | null>
  /** The item as it was stored, or `null`. */
  getItemRaw(key: string): Promise<unknown>
  /** Like `getItem` for each, from one snapshot. */
  getItems(items: { key: string }[]): Promise<{ key: string; value: string | null }[]>
  /** The seconds that the item has left, if it expires. `null` when there is no item. */
  getMeta(key: string): Promise<{ ttl?: number } | null>
  /** The keys that start with `base`, in key order. */
  getKeys(base?: string): Promise<string[]>
  /** Resolves once the write is committed. */
  setItem(key: string, value: string, options?: ItemOptions): Promise<void>
  /** Stores anything that the `'msgpack'` codec can, bytes included. */
  setItemRaw(key: string, value: unknown, options?: ItemOptions): Promise<void>
  /** Stores every item, or none. An item's own options overrule `common`. */
  setItems(
    items: { key: string; value: string; options?: ItemOptions }[],
    common?: ItemOptions,
  ): Promise<void>
  /** A missing key is no error. */
  removeItem(key: string): Promise<void>
  /** Removes the items whose keys start with `base`, and tells watchers of each. */
  clear(base?: string): Promise<void>
  /** Calls `callback` for the changes of any writer, and gives a function that stops it. */
  watch(callback: WatchCallback): Promise<() => Promise<void>>
  /** Waits for the calls under way, stops the watchers, and closes the database if the driver opened it. */
  dispose(): Promise<void>
}
