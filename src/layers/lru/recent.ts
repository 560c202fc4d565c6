// The cached entries in order of use, and what they weigh.
import { types } from 'node:util'
import { serialize } from 'node:v8'
import { LRUCache } from 'lru-cache'
import { CairnError, messageOf } from '../../util/errors.js'
import { checkArgument, whole } from '../../util/options.js'
import { keyOf } from '../shared/key-id.js'
import type { Entry } from './entry.js'

export class Recent {
  // Unlike `max`, a size allocates nothing in advance. `admit` applies the real limits.
  readonly #entries = new LRUCache<string, Entry>({ maxSize: Number.MAX_SAFE_INTEGER })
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

  use(id: string): Entry | undefined {
    return this.#entries.get(id)
  }

  holds(entry: Entry): boolean {
    return this.#entries.peek(entry.id) === entry
  }

  /** Gives what was evicted. An entry that could never fit evicts only itself. */
  admit(entry: Entry): Entry[] {
    this.remove(entry.id)
    if (entry.bytes > this.maxBytes) return [entry]
    this.#entries.set(entry.id, entry, { size: entry.bytes })
    const evicted: Entry[] = []
    while (this.size > this.maxEntries || this.bytes > this.maxBytes) {
      evicted.push(this.#entries.pop() as Entry)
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
