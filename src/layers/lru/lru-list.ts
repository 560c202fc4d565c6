// The cached entries in order of use, and their sizes.
import { types } from 'node:util'
import { serialize } from 'node:v8'
import { LRUCache } from 'lru-cache'
import { CairnError, messageOf } from '../../util/errors.js'
import { checkArgument, whole } from '../../util/options.js'
import { keyOf } from '../shared/key-id.js'
import type { CacheEntry } from './entry.js'

export class LruList {
  // Unlike `max`, a size allocates nothing in advance. `admit` applies the real limits.
  readonly #entries = new LRUCache<string, CacheEntry>({ maxSize: Number.MAX_SAFE_INTEGER })
  readonly maxEntries: number
  readonly maxBytes: number
  readonly #sizeOf: ((value: unknown) => number) | undefined

  constructor(maxEntries = Infinity, maxBytes = Infinity, sizeOf?: (value: unknown) => number) {
    this.maxEntries = maxEntries
    this.maxBytes = maxBytes
    this.#sizeOf = sizeOf
  }

  get size(): number {
    return this.#entries.size
  }

  get bytes(): number {
    return this.maxBytes === Infinity ? 0 : this.#entries.calculatedSize
  }

  measure(id: string, value: unknown): number {
    if (this.maxBytes === Infinity) return 1
    const bytes = this.#sizeOf ? this.#sizeOf(value) : defaultSize(id, value)
    checkArgument('the result of sizeOf', bytes, whole)
    return id.length + bytes
  }

  use(id: string): CacheEntry | undefined {
    return this.#entries.get(id)
  }

  holds(entry: CacheEntry): boolean {
    return this.#entries.peek(entry.id) === entry
  }

  /** Adds `entry`, and returns the entries that it evicted. An entry over `maxBytes` evicts only itself. */
  admit(entry: CacheEntry): CacheEntry[] {
    this.remove(entry.id)
    if (entry.bytes > this.maxBytes) return [entry]
    this.#entries.set(entry.id, entry, { size: entry.bytes })
    const evicted: CacheEntry[] = []
    while (this.size > this.maxEntries || this.bytes > this.maxBytes) {
      evicted.push(this.#entries.pop() as CacheEntry)
    }
    return evicted
  }

  remove(id: string): void {
    this.#entries.delete(id)
  }

  ids(): Iterable<string> {
    return this.#entries.keys()
  }

  clear(): void {
    this.#entries.clear()
  }
}

function defaultSize(id: string, value: unknown): number {
  if (typeof value === 'string') return Buffer.byteLength(value)
  if (ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)) return value.byteLength
  try {
    return serialize(value).length
  } catch (cause) {
    const message = `the value cannot be measured for maxBytes (${messageOf(cause)}); pass sizeOf`
    throw new CairnError('INVALID_VALUE', message, { cause, key: keyOf(id) })
  }
}
