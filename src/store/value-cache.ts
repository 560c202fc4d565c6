// Decoded values by key. An entry is used only after the addon has confirmed its version, or that nothing
// has been committed since it last did. A version is never reused, so nothing has to be invalidated.
//
// A `Map` with a list of recent uses cost more than decoding: it follows a chain of keys for each lookup,
// and relinks on each hit. So this is an open table of hashes, and it evicts by CLOCK.
import { randomInt } from 'node:crypto'
import { encodeKey } from '../key/index.js'
import { freeze } from './freeze.js'

export type CacheKey = string | number

export interface Cached {
  readonly key: CacheKey
  readonly hash: number
  value: unknown
  version: number
  /** A commit as of which it is known to be the record's value for good, or `UNCONFIRMED`. */
  confirmedAt: number
  /** Whether it has been asked for since the clock's hand last passed it. */
  used: boolean
}

export const UNCONFIRMED = -1

/** Beyond this, V8 would no longer keep the table as a flat array. */
const MOST_ENTRIES = 2 ** 23
const FREE = 0
/** Unknown outside the process, so that nobody can choose keys that collide. */
const SEED = randomInt(2 ** 31)
const double = new Float64Array(1)
const halves = new Int32Array(double.buffer)

function mix(hash: number, word: number): number {
  const mixed = Math.imul(hash ^ word, 0x9e3779b1)
  return mixed ^ (mixed >>> 15)
}

/** Never `FREE`, and small enough that V8 stores it unboxed. */
function hashOf(key: CacheKey): number {
  let hash = SEED
  if (typeof key === 'number') {
    double[0] = key + 0
    hash = mix(mix(hash, halves[0]), halves[1])
  } else {
    let left = key.length
    for (; left > 1; left -= 2) hash = mix(hash, (key.charCodeAt(left - 1) << 16) | key.charCodeAt(left - 2))
    hash = mix(hash, (key.length << 16) | (left === 1 ? key.charCodeAt(0) : 0))
  }
  return mix(hash, SEED) & 0x3fffffff || 1
}

export class ValueCache {
  /** The last commit that the addon has named. Every read that starts from now on sees it. */
  sequence = UNCONFIRMED
  readonly #capacity: number
  /** These two are the table, which is at most half full. An entry lies at or after the place its hash gives. */
  #hashes = new Int32Array(16)
  #slots = emptySlots(16)
  readonly #clock: Cached[] = []
  #hand = 0
  /** Once it is full: by hash, a few more bits of the hash of the last key that was turned away. */
  #turnedAway: Uint8Array | undefined

  constructor(maxEntries: number) {
    this.#capacity = Math.min(maxEntries, MOST_ENTRIES)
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
    const entry = this.#find(key, hashOf(key))
    if (entry !== undefined && !entry.used) entry.used = true
    return entry
  }

  /** Freezes a value that was just decoded, and keeps it if that protects all of it. */
  admit(key: CacheKey, value: unknown, version: number, confirmedAt: number): unknown {
    // Version 0 is a transaction's own write, which may never be committed.
    if (freeze(value) && version !== 0) this.#set(key, value, version, confirmedAt)
    return value
  }

  #set(key: CacheKey, value: unknown, version: number, confirmedAt: number): void {
    const hash = hashOf(key)
    const known = this.#find(key, hash)
    if (known) {
      known.value = value
      known.version = version
      known.confirmedAt = confirmedAt
      return
    }
    const isFull = this.#clock.length === this.#capacity
    if (isFull && !this.#isBack(hash)) return
    const entry = { key, hash, value, version, confirmedAt, used: false }
    if (isFull) this.#evictFor(entry)
    else if (2 * this.#clock.push(entry) > this.#hashes.length) return this.#grow()
    this.#place(entry)
  }

  /** A key must come twice to push another out. Most that come once never return, and would only feed the collector. */
  #isBack(hash: number): boolean {
    const turnedAway = (this.#turnedAway ??= new Uint8Array(this.#hashes.length / 2))
    const at = hash & (turnedAway.length - 1)
    const mark = (hash >>> 23) + 1
    const isBack = turnedAway[at] === mark
    turnedAway[at] = mark
    return isBack
  }

  #find(key: CacheKey, hash: number): Cached | undefined {
    const hashes = this.#hashes
    const mask = hashes.length - 1
    for (let at = hash & mask; hashes[at] !== FREE; at = (at + 1) & mask) {
      if (hashes[at] === hash && this.#slots[at]?.key === key) return this.#slots[at]
    }
    return undefined
  }

  #place(entry: Cached): void {
    const hashes = this.#hashes
    const mask = hashes.length - 1
    let at = entry.hash & mask
    while (hashes[at] !== FREE) at = (at + 1) & mask
    hashes[at] = entry.hash
    this.#slots[at] = entry
  }

  #grow(): void {
    this.#hashes = new Int32Array(2 * this.#hashes.length)
    this.#slots = emptySlots(this.#hashes.length)
    for (const entry of this.#clock) this.#place(entry)
  }

  #evictFor(entry: Cached): void {
    const clock = this.#clock
    let hand = this.#hand
    for (; clock[hand].used; hand = (hand + 1) % clock.length) clock[hand].used = false
    this.#remove(clock[hand])
    clock[hand] = entry
    this.#hand = (hand + 1) % clock.length
  }

  /** Later entries move up into the gap, unless that would put them before their own place. */
  #remove(entry: Cached): void {
    const hashes = this.#hashes
    const slots = this.#slots
    const mask = hashes.length - 1
    let gap = entry.hash & mask
    while (slots[gap] !== entry) gap = (gap + 1) & mask
    for (let at = (gap + 1) & mask; hashes[at] !== FREE; at = (at + 1) & mask) {
      if (((at - hashes[at]) & mask) < ((at - gap) & mask)) continue
      hashes[gap] = hashes[at]
      slots[gap] = slots[at]
      gap = at
    }
    hashes[gap] = FREE
    slots[gap] = undefined
  }
}

function emptySlots(count: number): (Cached | undefined)[] {
  return Array<Cached | undefined>(count).fill(undefined)
}
