import type { Key } from '../../db/index.js'

/** What a cache can stand in front of. A store and a directory both fit. Any method may be synchronous. */
export interface LruBackend<Value, K extends Key = Key> {
  /** Gives `undefined` for a missing key. */
  get(key: K): Value | undefined | PromiseLike<Value | undefined>
  /** Throw or reject to refuse the value. */
  put(key: K, value: NoInfer<Value>): unknown
  /** A missing key is not a failure. */
  delete(key: K): unknown
  /** In any order. `prefix` is a hint, which may be ignored. */
  keys(options?: {
    prefix?: string
  }): Iterable<K> | AsyncIterable<K> | PromiseLike<Iterable<K> | AsyncIterable<K>>
}

/** At least one of `maxEntries` and `maxBytes` is needed. */
export interface LruOptions<Value, K extends Key = Key> {
  /** Where the values live. Without it, an evicted entry is gone. */
  over?: LruBackend<Value, K>
  /** How many entries to keep. */
  maxEntries?: number
  /** How many bytes to keep, counting each entry's encoded key and `sizeOf` its value. */
  maxBytes?: number
  /** `'write-through'` (the default) stores each put at once; `'write-back'` on eviction, flush or close. */
  mode?: 'write-through' | 'write-back'
  /** A value's bytes. By default those of its UTF-8, of its binary data, or else of `v8.serialize`. */
  sizeOf?: (value: Value) => number
  /** Gets the failure to store an evicted entry, which is kept. By default a process warning. */
  onError?: (error: unknown) => void
}

/** A cache that evicts the least recently used entry. Values are shared with callers, so do not change them. */
export interface Lru<Value = unknown, K extends Key = Key> extends AsyncDisposable {
  /** How many entries are cached. Evicted ones that still wait for the backend do not count. */
  readonly size: number
  /** The bytes of the cached entries, or 0 without `maxBytes`. */
  readonly bytes: number
  /** The value, or `undefined`. It reflects earlier writes, awaited or not. */
  get(key: K): Promise<Value | undefined>
  /** Waits until the backend has the value or, in write-back mode, the entries that the put evicts. */
  put(key: K, value: Value): Promise<void>
  /** Goes to the backend at once in both modes. In write-back mode, `flush` retries a delete that failed. */
  delete(key: K): Promise<void>
  /** The keys of cache and backend, in key order. `prefix` is what a key's first part starts with. */
  keys(options?: { prefix?: string }): Promise<K[]>
  /** Drops a key from the cache alone, along with a write-back change that has not been sent yet. */
  forget(key: K): void
  /** Stores every earlier write. On failure it rejects with the backend's error and keeps what is left. */
  flush(): Promise<void>
  /** Flushes and empties the cache, and leaves the backend open. If the flush fails, the cache stays open. */
  close(): Promise<void>
}
