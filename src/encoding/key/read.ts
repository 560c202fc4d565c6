// Decodes keys. It accepts exactly the bytes that write.ts can produce, so one key has one encoding.

import { CairnError } from '../../util/errors.js'
import type { Key, KeyPart } from '../../util/key-types.js'
import * as text from '../codec/text.js'
import * as tags from './tags.js'

const { BYTES, STRING, LONG_NEGATIVE, ZERO, LONG_POSITIVE, DOUBLE, FALSE, TRUE, ESCAPE } = tags
const { readAsciiToZero, readText } = text

const double = new DataView(new ArrayBuffer(8))

/** Where the part that was read last ends. No foreign code runs while a key is read. */
let partEnd = 0

/** Decodes `source[start..end]`. A key of one part comes back bare, and nothing aliases `source`. */
export function readKey(source: Buffer, start: number, end: number): Key {
  if (start >= end || end > source.length) throw corrupted(source, start, end)
  const first = readPart(source, start, end)
  if (first === undefined) throw corrupted(source, start, end)
  if (partEnd === end) return first
  const second = readPart(source, partEnd, end)
  if (second === undefined) throw corrupted(source, start, end)
  // Pairs are common, and the first push would grow the array by 16 slots.
  const parts = [first, second]
  while (partEnd < end) {
    const part = readPart(source, partEnd, end)
    if (part === undefined) throw corrupted(source, start, end)
    parts.push(part)
  }
  return parts
}

/** Gives `undefined` for malformed bytes, as do the readers below. */
function readPart(source: Buffer, at: number, end: number): KeyPart | undefined {
  const tag = source[at++]
  if (tag === STRING) return readString(source, at, end)
  if (tag === DOUBLE) return readDouble(source, at, end)
  if (tag === BYTES) return readBytes(source, at, end)
  if (tag >= LONG_NEGATIVE && tag <= LONG_POSITIVE) return readBigint(source, at, end, tag)
  partEnd = at
  return tag === TRUE || tag === FALSE ? tag === TRUE : undefined
}

function readString(source: Buffer, start: number, end: number): string | undefined {
  const ascii = readAsciiToZero(source, start, end)
  if (ascii !== undefined) {
    partEnd = start + ascii.length + 1
    if (partEnd === end || source[partEnd] !== ESCAPE) return ascii
  }
  let stop = start
  while (stop < end && source[stop] !== 0) stop++
  if (stop === end) return undefined
  if (stop + 1 < end && source[stop + 1] === ESCAPE) {
    const bytes = readBytes(source, start, end)
    return bytes && readText(Buffer.from(bytes), 0, bytes.length)
  }
  partEnd = stop + 1
  return readText(source, start, stop)
}

function readBytes(source: Buffer, start: number, end: number): Uint8Array | undefined {
  let stop = start
  let length = 0
  for (; stop < end; stop++, length++) {
    if (source[stop] !== 0) continue
    if (stop + 1 === end || source[stop + 1] !== ESCAPE) break
    stop++
  }
  if (stop === end) return undefined
  partEnd = stop + 1
  const bytes = new Uint8Array(length)
  for (let i = 0, at = start; i < length; i++) {
    bytes[i] = source[at]
    at += source[at] === 0 ? 2 : 1
  }
  return bytes
}

function readDouble(source: Buffer, at: number, end: number): number | undefined {
  partEnd = at + 8
  if (partEnd > end) return undefined
  const flip = source[at] < 0x80 ? -1 : 0
  double.setInt32(0, wordAt(source, at) ^ (flip | 0x80000000))
  double.setInt32(4, wordAt(source, at + 4) ^ flip)
  const value = double.getFloat64(0)
  return Number.isNaN(value) || Object.is(value, -0) ? undefined : value
}

function wordAt(source: Buffer, at: number): number {
  return (source[at] << 24) | (source[at + 1] << 16) | (source[at + 2] << 8) | source[at + 3]
}

function readBigint(source: Buffer, at: number, end: number, tag: number): bigint | undefined {
  const flip = tag < ZERO ? 0xff : 0
  let size = Math.abs(tag - ZERO)
  if (size > 8) {
    size = at < end ? source[at++] ^ flip : 0
    if (size <= 8) return undefined
  }
  partEnd = at + size
  if (size === 0) return 0n
  if (partEnd > end || source[at] === flip) return undefined
  const stored = BigInt(`0x${source.toString('hex', at, partEnd)}`)
  return flip ? stored + 1n - (1n << BigInt(8 * size)) : stored
}

function corrupted(source: Buffer, start: number, end: number): CairnError {
  const hex = source.toString('hex', start, Math.min(end, start + 32))
  return new CairnError(
    'CORRUPTED',
    `a stored key of ${end - start} bytes, starting 0x${hex}, is malformed; run verify() and restore a backup`,
  )
}
