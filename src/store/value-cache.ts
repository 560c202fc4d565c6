// Decoded values by key. An entry is used only after the addon has confirmed its version, and a
// version is never reused, so nothing has to be invalidated.
import { LRUCache } from 'lru-cache'
import { encodeKey } from '../key/index.js'
import { isPlain } from './snapshot.js'

export interface Cached {
  readonly version: number
  readonly value: unknown
}

export type CacheKey = string | number

export class ValueCache {
  readonly #entries: LRUCache<CacheKey, Cached>

  constructor(maxEntries: number) {
    // Unlike `max`, a size allocates nothing in advance.
    this.#entries = new LRUCache({ maxSize: maxEntries, sizeCalculation: () => 1 })
  }

  /** Plain strings and numbers stand for themselves. Every other key is its encoding behind a NUL. */
  static keyOf(prefix: Buffer, key: unknown): CacheKey {
    if (
      prefix.length === 0 &&
      (typeof key === 'number' || (typeof key === 'string' && key.charCodeAt(0) !== 0))
    )
      return key
    return `\0${prefix.toString('latin1')}${encodeKey(key, prefix.length).toString('latin1')}`
  }

  get(key: CacheKey): Cached | undefined {
    return this.#entries.get(key)
  }

  /** Freezes a value that was just decoded, and keeps it if that protects all of it. */
  admit(key: CacheKey, version: number, value: unknown): unknown {
    // Version 0 is a transaction's own write, which may never be committed.
    if (freeze(value) && version !== 0) this.#entries.set(key, { version, value })
    return value
  }
}

/** Freezes plain objects and arrays, deeply. False when the value holds anything else that can change. */
export function freeze(value: unknown, open = new Set<object>()): boolean {
  if (typeof value !== 'object' || value === null || open.has(value)) return true
  if (!isPlain(value)) return false
  open.add(value)
  let whole = true
  for (const field of Object.values(Object.freeze(value))) whole = freeze(field, open) && whole
  return whole
}
