// Decoded values by key. An entry is used only after the addon has confirmed its version, or that nothing
// has been committed since it last did. A version is never reused, so nothing has to be invalidated.
//
// A `Map` with a list of recent uses costs more than decoding, since a hit waits for memory at every link.
// So this is an open table with no object for an entry, and it evicts by CLOCK.
import { randomInt } from 'node:crypto'
import { encodeKey } from '../../encoding/key/index.js'
import { freeze } from '../../util/freeze.js'

export type CacheKey = string | number

/** The slot of a key that the cache lacks. */
export const NO_SLOT = -1
/** In place of the commit as of which an entry is known to be its record's value. */
export const UNCONFIRMED = -1

/** The numbers that a slot has. */
const enum SlotField {
  Hash,
  Version,
  ConfirmedAt,
  /** 1 if it has been asked for since the clock's hand last passed it. */
  Used,
  Count,
}

/** Beyond this, V8 would no longer keep the table as a flat array. */
const MAX_ENTRIES = 2 ** 23
const FREE = 0
/** Keys can be made to share a hash whatever the seed, so only this many of them are kept. */
const MAX_PER_HASH = 4
/** Unknown outside the process, so that nobody can choose different hashes that crowd one place. */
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
  /** The number of slots, less one. At most half are taken, each at or after the one that its hash gives. */
  #mask = 0
  #facts = new Float64Array(SlotField.Count)
  /** The key and the value of each slot. */
  #contents: unknown[] = []
  /** The hash of each entry, in the order that the hand meets them. */
  readonly #clock: number[] = []
  #hand = 0
  /** Once it is full: by hash, a few more bits of the hash of the last key that was turned away. */
  #turnedAway: Uint8Array | undefined

  constructor(maxEntries: number) {
    this.#capacity = Math.min(maxEntries, MAX_ENTRIES)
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

  /** The slot of `key`, which now counts as used, or `NO_SLOT`. It is valid until the next `admit`. */
  find(key: CacheKey): number {
    const slot = this.#find(key, hashOf(key))
    if (slot !== NO_SLOT) this.#facts[slot * SlotField.Count + SlotField.Used] = 1
    return slot
  }

  value(slot: number): unknown {
    return this.#contents[2 * slot + 1]
  }

  version(slot: number): number {
    return this.#facts[slot * SlotField.Count + SlotField.Version]
  }

  /** Whether it is known to be the record's value as of `sequence`. */
  isCurrent(slot: number): boolean {
    return this.#facts[slot * SlotField.Count + SlotField.ConfirmedAt] === this.sequence
  }

  /** Notes that the record still had `version` as of a commit. The slot may have been reused meanwhile. */
  confirm(slot: number, key: CacheKey, version: number, sequence: number): void {
    if (this.#contents[2 * slot] === key && this.version(slot) === version)
      this.#facts[slot * SlotField.Count + SlotField.ConfirmedAt] = sequence
  }

  /** Freezes a value that was just decoded, and keeps it if that protects all of it. */
  admit(key: CacheKey, value: unknown, version: number, confirmedAt: number): unknown {
    // Version 0 is a transaction's own write, which may never be committed.
    if (!freeze(value) || version === 0) return value
    const hash = hashOf(key)
    let slot = this.#find(key, hash)
    if (slot === NO_SLOT) {
      if (this.#countOf(hash) === MAX_PER_HASH || !this.#makeRoom(hash)) return value
      slot = this.#probe(hash, FREE)
      this.#facts[slot * SlotField.Count + SlotField.Hash] = hash
      this.#facts[slot * SlotField.Count + SlotField.Used] = 0
      this.#contents[2 * slot] = key
    }
    this.#facts[slot * SlotField.Count + SlotField.Version] = version
    this.#facts[slot * SlotField.Count + SlotField.ConfirmedAt] = confirmedAt
    return (this.#contents[2 * slot + 1] = value)
  }

  #hashAt(slot: number): number {
    return this.#facts[slot * SlotField.Count + SlotField.Hash]
  }

  #find(key: CacheKey, hash: number): number {
    for (let slot = hash & this.#mask; this.#hashAt(slot) !== FREE; slot = (slot + 1) & this.#mask) {
      if (this.#hashAt(slot) === hash && this.#contents[2 * slot] === key) return slot
    }
    return NO_SLOT
  }

  #countOf(hash: number): number {
    let count = 0
    for (let slot = hash & this.#mask; this.#hashAt(slot) !== FREE; slot = (slot + 1) & this.#mask) {
      if (this.#hashAt(slot) === hash) count++
    }
    return count
  }

  /** The first slot from that of `hash` on that holds `wanted`. There must be one. */
  #probe(hash: number, wanted: number): number {
    let slot = hash & this.#mask
    while (this.#hashAt(slot) !== wanted) slot = (slot + 1) & this.#mask
    return slot
  }

  /** Gives a new entry its place on the clock, unless it is turned away. */
  #makeRoom(hash: number): boolean {
    const clock = this.#clock
    if (clock.length < this.#capacity) {
      if (2 * clock.push(hash) > this.#mask + 1) this.#grow()
      return true
    }
    if (!this.#isBack(hash)) return false
    for (;;) {
      const hand = this.#hand
      this.#hand = (hand + 1) % clock.length
      const slot = this.#probe(clock[hand], clock[hand])
      if (this.#facts[slot * SlotField.Count + SlotField.Used] === 0) {
        this.#remove(slot)
        clock[hand] = hash
        return true
      }
      this.#facts[slot * SlotField.Count + SlotField.Used] = 0
    }
  }

  /** A key must come twice to push another out. Most that come once never return, and would only feed the collector. */
  #isBack(hash: number): boolean {
    const turnedAway = (this.#turnedAway ??= new Uint8Array((this.#mask + 1) / 2))
    const at = hash & (turnedAway.length - 1)
    const mark = (hash >>> 23) + 1
    const isBack = turnedAway[at] === mark
    turnedAway[at] = mark
    return isBack
  }

  #grow(): void {
    const [facts, contents, slots] = [this.#facts, this.#contents, this.#mask + 1]
    this.#mask = 2 * slots - 1
    this.#facts = new Float64Array(2 * slots * SlotField.Count)
    this.#contents = Array<unknown>(4 * slots).fill(undefined)
    for (let slot = 0; slot < slots; slot++) {
      const hash = facts[slot * SlotField.Count + SlotField.Hash]
      if (hash !== FREE) this.#copy(facts, contents, slot, this.#probe(hash, FREE))
    }
  }

  /** Later entries move up into the gap, unless that would put them before their own slot. */
  #remove(gap: number): void {
    const mask = this.#mask
    for (let slot = (gap + 1) & mask; this.#hashAt(slot) !== FREE; slot = (slot + 1) & mask) {
      if (((slot - this.#hashAt(slot)) & mask) < ((slot - gap) & mask)) continue
      this.#copy(this.#facts, this.#contents, slot, gap)
      gap = slot
    }
    this.#facts[gap * SlotField.Count + SlotField.Hash] = FREE
    this.#contents[2 * gap] = this.#contents[2 * gap + 1] = undefined
  }

  #copy(facts: Float64Array, contents: unknown[], from: number, to: number): void {
    for (let fact = 0; fact < SlotField.Count; fact++)
      this.#facts[to * SlotField.Count + fact] = facts[from * SlotField.Count + fact]
    this.#contents[2 * to] = contents[2 * from]
    this.#contents[2 * to + 1] = contents[2 * from + 1]
  }
}
