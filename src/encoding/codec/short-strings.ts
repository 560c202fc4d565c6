// Remembers the shortest strings that values hold. They are mostly codes and states, which recur.

import * as text from './text.js'

const { readText } = text

/** Its bytes and its length fit in two words. */
export const SHORTEST_TEXT = 7
const SLOT_BITS = 10
/** For each slot, the two words of its string, and a hash of the last string that missed it. */
const words = new Int32Array(4 << SLOT_BITS).fill(-1)
const strings = Array.from({ length: 1 << SLOT_BITS }, () => '')
/** For each length, the masks that keep its bytes of two little-endian words. */
const LOW_MASKS = Int32Array.of(0, 0xff, 0xffff, 0xffffff, -1, -1, -1, -1)
const HIGH_MASKS = Int32Array.of(0, 0, 0, 0, 0, 0xff, 0xffff, 0xffffff)

/** Like `readText`. `view` is of `source`, and has eight bytes from `start` on. */
export function readShortest(
  source: Buffer,
  view: DataView,
  start: number,
  size: number,
): string | undefined {
  const low = view.getInt32(start, true) & LOW_MASKS[size]
  const high = (view.getInt32(start + 4, true) & HIGH_MASKS[size]) | (size << 24)
  const hash = Math.imul(low ^ Math.imul(high, 0x85ebca6b), 0x9e3779b1)
  const slot = hash >>> (32 - SLOT_BITS)
  if (words[4 * slot] === low && words[4 * slot + 1] === high) return strings[slot]
  const string = readText(source, start, start + size)
  // A string must come twice, or ones that never recur would keep pushing out those that do.
  if (words[4 * slot + 2] === hash && string !== undefined) {
    words[4 * slot] = low
    words[4 * slot + 1] = high
    strings[slot] = string
  }
  words[4 * slot + 2] = hash
  return string
}
