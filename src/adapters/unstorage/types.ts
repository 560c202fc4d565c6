import type { Database } from '../../../index.js'
import type { AdapterOptions } from '../attachment.js'

/** Options of `cairnDriver`. Give `path` or `db`. */
export interface CairnDriverOptions extends AdapterOptions {
  /** A directory or a `postgres://` URL, which is opened at the first use and closed by `dispose`. */
  path?: string | URL
  /** A database, which `dispose` leaves open. */
  db?: Database
  /** The default life of an item, in seconds as everywhere in unstorage. */
  ttl?: number
  /** Gets what goes wrong while watching. By default that is a process warning. */
  onError?: (error: unknown) => void
}

export interface ItemOptions {
  /** Seconds to live, or 0 for ever. */
  ttl?: number
}

export type WatchCallback = (event: 'update' | 'remove', key: string) => unknown

/** Fits unstorage's `Driver`, and is spelt out so that these types need no other package. */
export interface CairnDriver {
  name: string
  flags: { ttl: boolean }
  options: CairnDriverOptions
  hasItem(key: string): Promise<boolean>
  getItem(key: string): Promise<string | null>
  getItemRaw(key: string): Promise<unknown>
  getItems(items: { key: string }[]): Promise<{ key: string; value: string | null }[]>
  getMeta(key: string): Promise<{ ttl?: number } | null>
  getKeys(base?: string): Promise<string[]>
  setItem(key: string, value: string, options?: ItemOptions): Promise<void>
  setItemRaw(key: string, value: unknown, options?: ItemOptions): Promise<void>
  setItems(
    items: { key: string; value: string; options?: ItemOptions }[],
    common?: ItemOptions,
  ): Promise<void>
  removeItem(key: string): Promise<void>
  clear(base?: string): Promise<void>
  watch(callback: WatchCallback): Promise<() => Promise<void>>
  dispose(): Promise<void>
}
