// Decoded values by key. An entry is used only after the addon has confirmed its version, or that nothing
// has been committed since it last did. A version is never reused, so nothing has to be invalidated.
//
// A miss must cost next to nothing, since a small record decodes in the time of two waits for memory. So this is
// an open table with no object for an entry, it evicts by CLOCK, and it steps aside while few lookups hit.
import { randomInt } from 'node:crypto'
import { encodeKey } from '../../encoding/key/index.js'
import { freeze } from '../../util/freeze.js'

export type CacheKey = string | number

/** The slot of a key that the cache lacks. */
export const NO_SLOT = -1
/** In place of the commit as of which an entry is known to be its record's value. */
export const UNCONFIRMED = -1

/** What a slot has in `#contents`, side by side so that a hit waits for memory once. */
const enum Field {
  Key,
  Value,
  Version,
  ConfirmedAt,
  Count,
}

/** The cache is cold while fewer than one lookup in this many is of use. */
const LOOKUPS_PER_USE = 4
/** How many lookups that is judged by. */
const WARM_WINDOW = 4096
const COLD_WINDOW = 256
/** While it is cold, it sees one read in about this many, which is enough to learn of keys that become popular. */
const COLD_READS_PER_LOOKUP = 32
/** Values that are not kept are frozen too, up to this many, so that code which changes values fails early. */
const UNSHARED_TO_FREEZE = 10_000

/** Beyond this, V8 would no longer keep the table as a flat array. */
const MAX_ENTRIES = 2 ** 23
const FREE = 0
/** Set beside the hash of an entry that has been asked for since the clock's hand last passed it. */
const USED = 1 << 30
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
  /** Apart from the rest, so that a miss touches little memory. */
  #hashes = new Int32Array(1)
  #contents: unknown[] = []
  /** The hash of each entry, in the order that the hand meets them. */
  readonly #clock: number[] = []
  #hand = 0
  /** Once it is full: by hash, a few more bits of the hash of the last key that was turned away. */
  #turnedAway: Uint16Array | undefined
  #isCold = false
  #lookups = 0
  #uses = 0
  #readsToSkip = 0
  #decoyAt = 3
  #unsharedToFreeze: number

  constructor(maxEntries: number, freezesAll = false) {
    this.#capacity = Math.min(maxEntries, MAX_ENTRIES)
    this.#unsharedToFreeze = freezesAll ? Infinity : UNSHARED_TO_FREEZE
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

  /**
   * Whether to decode a value once more, for nothing. When 85% of the objects from one place in the code survive,
   * V8 makes all later ones in its old generation, which slows every read. A filling cache would bring that about.
   */
  wantsDecoy(): boolean {
    const isDue = this.#clock.length >= this.#decoyAt
    if (isDue) this.#decoyAt = this.#clock.length + 3
    return isDue
  }

  /** Whether the next read should look here. One that does not passes its value through `unshared`. */
  wantsRead(): boolean {
    if (this.#readsToSkip > 0) {
      this.#readsToSkip--
      return false
    }
    if (++this.#lookups === (this.#isCold ? COLD_WINDOW : WARM_WINDOW)) {
      this.#isCold = this.#uses * LOOKUPS_PER_USE < this.#lookups
      this.#lookups = this.#uses = 0
    }
    // Unevenly, or it would never see some keys of a cycle.
    if (this.#isCold) this.#readsToSkip = (mix(SEED, this.#lookups) >>> 8) % (2 * COLD_READS_PER_LOOKUP)
    return true
  }

  /** The slot of `key`, which now counts as used, or `NO_SLOT`. It is valid until the next `admit`. */
  find(key: CacheKey): number {
    const slot = this.#find(key, hashOf(key))
    if (slot !== NO_SLOT) this.#hashes[slot] |= USED
    return slot
  }

  value(slot: number): unknown {
    return this.#contents[slot * Field.Count + Field.Value]
  }

  version(slot: number): number {
    return this.#contents[slot * Field.Count + Field.Version] as number
  }

  /** The value, for a read that it answers. */
  hit(slot: number): unknown {
    this.#uses++
    return this.value(slot)
  }

  /** Whether it is known to be the record's value as of `sequence`. */
  isCurrent(slot: number): boolean {
    return this.#contents[slot * Field.Count + Field.ConfirmedAt] === this.sequence
  }

  /** Notes that the record still had `version` as of a commit. The slot may have been reused meanwhile. */
  confirm(slot: number, key: CacheKey, version: number, sequence: number): void {
    this.#uses++
    if (this.#contents[slot * Field.Count + Field.Key] === key && this.version(slot) === version)
      this.#contents[slot * Field.Count + Field.ConfirmedAt] = sequence
  }

  /** Gives back a value that was just decoded and is not kept. Freezing them all would cost more than decoding. */
  unshared(value: unknown): unknown {
    if (this.#unsharedToFreeze > 0) {
      this.#unsharedToFreeze--
      freeze(value)
    }
    return value
  }

  /** Keeps a value that was just decoded, if its key deserves a place and freezing protects all of it. */
  admit(key: CacheKey, value: unknown, version: number, confirmedAt: number): unknown {
    const hash = hashOf(key)
    let slot = this.#find(key, hash)
    const hasRoom = this.#clock.length < this.#capacity
    // Version 0 is a transaction's own write, which may never be committed.
    if (version === 0 || (slot === NO_SLOT && !hasRoom && !this.#isBack(hash))) return this.unshared(value)
    if (!freeze(value)) return value
    if (slot === NO_SLOT) {
      if (this.#countOf(hash) === MAX_PER_HASH) return value
      if (hasRoom) this.#extendClock(hash)
      else this.#evictFor(hash)
      slot = this.#probe(hash, FREE)
      this.#hashes[slot] = hash
      this.#contents[slot * Field.Count + Field.Key] = key
    }
    this.#contents[slot * Field.Count + Field.Version] = version
    this.#contents[slot * Field.Count + Field.ConfirmedAt] = confirmedAt
    return (this.#contents[slot * Field.Count + Field.Value] = value)
  }

  #hashAt(slot: number): number {
    return this.#hashes[slot] & ~USED
  }

  #find(key: CacheKey, hash: number): number {
    for (let slot = hash & this.#mask; this.#hashAt(slot) !== FREE; slot = (slot + 1) & this.#mask) {
      if (this.#hashAt(slot) === hash && this.#contents[slot * Field.Count + Field.Key] === key) return slot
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

  #extendClock(hash: number): void {
    // A cache that is filling has had no chance to hit yet.
    this.#uses++
    if (2 * this.#clock.push(hash) > this.#mask + 1) this.#grow()
  }

  /** Gives a new entry the place of the first on the clock that has not been used lately. */
  #evictFor(hash: number): void {
    const clock = this.#clock
    for (;;) {
      const hand = this.#hand
      this.#hand = (hand + 1) % clock.length
      const slot = this.#probe(clock[hand], clock[hand])
      if ((this.#hashes[slot] & USED) === 0) {
        this.#remove(slot)
        clock[hand] = hash
        return
      }
      this.#hashes[slot] &= ~USED
    }
  }

  /**
   * A key must come twice in a short while to push another out, so its chance follows its frequency. Keeping
   * a value costs several reads' time, in freezing and in collecting it later, and rare keys never repay that.
   */
  #isBack(hash: number): boolean {
    const turnedAway = (this.#turnedAway ??= new Uint16Array(Math.max(64, (this.#mask + 1) / 4)))
    const at = hash & (turnedAway.length - 1)
    const mark = (hash >>> 15) + 1
    const isBack = turnedAway[at] === mark
    turnedAway[at] = mark
    return isBack
  }

  #grow(): void {
    const [hashes, contents, slots] = [this.#hashes, this.#contents, this.#mask + 1]
    this.#mask = 2 * slots - 1
    this.#hashes = new Int32Array(2 * slots)
    this.#contents = Array<unknown>(2 * slots * Field.Count).fill(undefined)
    for (let slot = 0; slot < slots; slot++) {
      if (hashes[slot] !== FREE) this.#copy(hashes, contents, slot, this.#probe(hashes[slot], FREE))
    }
  }

  /** Later entries move up into the gap, unless that would put them before their own slot. */
  #remove(gap: number): void {
    const mask = this.#mask
    for (let slot = (gap + 1) & mask; this.#hashAt(slot) !== FREE; slot = (slot + 1) & mask) {
      if (((slot - this.#hashAt(slot)) & mask) < ((slot - gap) & mask)) continue
      this.#copy(this.#hashes, this.#contents, slot, gap)
      gap = slot
    }
    this.#hashes[gap] = FREE
    this.#contents[gap * Field.Count + Field.Key] = this.#contents[gap * Field.Count + Field.Value] =
      undefined
  }

  #copy(hashes: Int32Array, contents: unknown[], from: number, to: number): void {
    this.#hashes[to] = hashes[from]
    for (let field = 0; field < Field.Count; field++)
      this.#contents[to * Field.Count + field] = contents[from * Field.Count + field]
  }
}
