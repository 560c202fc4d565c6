// Encodes keys so that comparing the bytes compares the keys. docs/internals/encodings.md gives the layout.

import { types } from 'node:util'
import limits from '../../../limits.json'
import { CairnError } from '../../util/errors.js'
import { showKey } from './show.js'
import * as tags from './tags.js'

const { BYTES, STRING, LONG_NEGATIVE, ZERO, LONG_POSITIVE, DOUBLE, FALSE, TRUE, DATE, ESCAPE } = tags
const KEY_BYTES = limits.keyBytes
const BIGINT_BYTES = 255
const BIGINT_BOUND = 1n << BigInt(8 * BIGINT_BYTES)

/**
 * The free bytes that `writeKey` needs. It exceeds the key limit because a part is measured after it is
 * written, and one UTF-16 unit can take three bytes.
 */
export const KEY_ROOM = 3 * KEY_BYTES + 16

// A part writer returns its end offset, or one of these.
const NOT_A_PART = -1
const TOO_LARGE = -2

const scratch = Buffer.allocUnsafeSlow(KEY_ROOM)
const double = new DataView(new ArrayBuffer(8))

/**
 * Writes `key` at `offset`, where `KEY_ROOM` bytes must be free, and returns the end offset.
 * `used` is how much of the key limit a prefix has taken.
 */
export function writeKey(target: Buffer, offset: number, key: unknown, used: number): number {
  const limit = offset + KEY_BYTES - used
  if (typeof key === 'object' && Array.isArray(key)) return writeParts(target, offset, key, limit, used)
  const end = writePart(target, offset, key, limit)
  if (end < 0 || end > limit) throw end === NOT_A_PART ? invalid(key, key) : tooLarge(key, used)
  return end
}

/**
 * The same key, with an array's parts read once. Reading them may run a getter or a proxy, which may call the
 * database, so this must come before a request or a value is written to a shared buffer.
 */
export function settleKey<K>(key: K): K {
  if (typeof key !== 'object' || !Array.isArray(key)) return key
  const { length } = key
  if (length > KEY_BYTES) throw tooLarge(key, 0)
  const parts: unknown[] = []
  for (let i = 0; i < length; i++) parts.push(key[i])
  return parts as K
}

/** The encoding of `key`, in a buffer that the caller may keep. */
export function encodeKey(key: unknown, used = 0): Buffer {
  return copyOfScratch(writeKey(scratch, 0, key, used))
}

/** Encodes like a key, and takes valid Dates too. Gives `undefined` if a part is of no such type. */
export function encodeIndexValue(given: readonly unknown[]): Buffer | undefined {
  // An array that is too long to be written is only checked, so it needs no copy.
  const parts = given.length > KEY_BYTES ? given : settleKey(given)
  // Checked first, so that whether a record is left out does not depend on the size of its other parts.
  if (parts.length === 0) return undefined
  for (const part of parts) if (!isIndexPart(part)) return undefined
  let at = 0
  for (const part of parts) {
    at =
      typeof part === 'object' && types.isDate(part)
        ? writeDouble(scratch, at, DATE, part.getTime())
        : writePart(scratch, at, part, KEY_BYTES)
    if (at < 0 || at > KEY_BYTES) throw tooLarge(parts, 0, 'index value')
  }
  return copyOfScratch(at)
}

function isIndexPart(part: unknown): boolean {
  if (typeof part === 'string') return part.isWellFormed()
  if (typeof part === 'number') return !Number.isNaN(part)
  if (typeof part === 'bigint' || typeof part === 'boolean') return true
  return types.isUint8Array(part) || (types.isDate(part) && !Number.isNaN(part.getTime()))
}

function copyOfScratch(size: number): Buffer {
  const copy = Buffer.allocUnsafe(size)
  for (let i = 0; i < size; i++) copy[i] = scratch[i]
  return copy
}

function writeParts(target: Buffer, at: number, key: unknown[], limit: number, used: number): number {
  if (key.length === 0) {
    throw new CairnError('INVALID_KEY', 'an empty array is not a key; give it at least one part')
  }
  if (key.length > KEY_BYTES) throw tooLarge(key, used)
  // Read every part before writing any: a getter may encode another key into the same target.
  const parts = [...key]
  for (const part of parts) {
    at = writePart(target, at, part, limit)
    if (at < 0 || at > limit) throw at === NOT_A_PART ? invalid(parts, part) : tooLarge(parts, used)
  }
  return at
}

function writePart(target: Buffer, at: number, part: unknown, limit: number): number {
  if (typeof part === 'string') return writeString(target, at, part, limit)
  if (typeof part === 'number') return Number.isNaN(part) ? NOT_A_PART : writeDouble(target, at, DOUBLE, part)
  if (typeof part === 'bigint') return writeBigint(target, at, part)
  if (typeof part === 'boolean') {
    target[at] = part ? TRUE : FALSE
    return at + 1
  }
  return types.isUint8Array(part) ? writeBytes(target, at, part, limit) : NOT_A_PART
}

function writeString(target: Buffer, at: number, text: string, limit: number): number {
  const length = text.length
  if (at + length > limit) return TOO_LARGE
  target[at++] = STRING
  for (let i = 0; i < length; i++) {
    const unit = text.charCodeAt(i)
    if (unit < 0x80) {
      target[at++] = unit
      if (unit === 0) target[at++] = ESCAPE
      continue
    }
    if (unit < 0x800) {
      target[at++] = 0xc0 | (unit >> 6)
    } else if (unit < 0xd800 || unit > 0xdfff) {
      target[at++] = 0xe0 | (unit >> 12)
      target[at++] = 0x80 | ((unit >> 6) & 0x3f)
    } else {
      const point = text.codePointAt(i++) ?? unit
      if (point <= 0xffff) return NOT_A_PART
      target[at++] = 0xf0 | (point >> 18)
      target[at++] = 0x80 | ((point >> 12) & 0x3f)
      target[at++] = 0x80 | ((point >> 6) & 0x3f)
      target[at++] = 0x80 | (point & 0x3f)
      continue
    }
    target[at++] = 0x80 | (unit & 0x3f)
  }
  target[at] = 0
  return at + 1
}

function writeBytes(target: Buffer, at: number, bytes: Uint8Array, limit: number): number {
  const length = bytes.length
  if (at + length > limit) return TOO_LARGE
  target[at++] = BYTES
  for (let i = 0; i < length; i++) {
    const byte = bytes[i]
    target[at++] = byte
    if (byte === 0) target[at++] = ESCAPE
  }
  target[at] = 0
  return at + 1
}

function writeDouble(target: Buffer, at: number, tag: number, value: number): number {
  // Adding zero turns -0 into 0.
  double.setFloat64(0, value + 0)
  const flip = value < 0 ? -1 : 0
  target[at] = tag
  writeWord(target, at + 1, double.getInt32(0) ^ (flip | 0x80000000))
  writeWord(target, at + 5, double.getInt32(4) ^ flip)
  return at + 9
}

function writeWord(target: Buffer, at: number, word: number): void {
  target[at] = word >> 24
  target[at + 1] = word >> 16
  target[at + 2] = word >> 8
  target[at + 3] = word
}

function writeBigint(target: Buffer, at: number, value: bigint): number {
  if (value >= BIGINT_BOUND || value <= -BIGINT_BOUND) return TOO_LARGE
  const negative = value < 0n
  const digits = value === 0n ? '' : (negative ? -value : value).toString(16)
  const size = (digits.length + 1) >> 1
  if (size <= 8) {
    target[at++] = negative ? ZERO - size : ZERO + size
  } else {
    target[at++] = negative ? LONG_NEGATIVE : LONG_POSITIVE
    target[at++] = negative ? size ^ 0xff : size
  }
  target.write(digits.padStart(2 * size, '0'), at, size, 'hex')
  if (negative) for (let i = at; i < at + size; i++) target[i] ^= 0xff
  return at + size
}

function invalid(key: unknown, part: unknown): CairnError {
  let problem = `${showKey(part)} is not a string, number, bigint, boolean or Uint8Array; convert it to one`
  if (typeof part === 'string') problem = 'it has half of a surrogate pair; repair it with toWellFormed()'
  else if (typeof part === 'number') problem = 'NaN has no place in the order; check where it was computed'
  else if (Array.isArray(part)) problem = 'arrays cannot be nested; flatten it'
  return new CairnError('INVALID_KEY', `${showKey(key)} cannot be a key: ${problem}`)
}

function tooLarge(key: unknown, used: number, what = 'key'): CairnError {
  const taken = used > 0 ? `, of which its prefix takes ${used}` : ''
  return new CairnError(
    'KEY_TOO_LARGE',
    `the ${what} ${showKey(key)} is too large: the limit is ${KEY_BYTES} encoded bytes${taken} ` +
      `(${BIGINT_BYTES} for one bigint); shorten it or use its hash`,
  )
}
