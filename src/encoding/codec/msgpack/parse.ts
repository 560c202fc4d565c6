// Decodes one stored value in place. docs/internals/encodings.md gives the format.
//
// Invariants: every byte is claimed through `take`, which stops at the value's end. Containers grow as their
// items are read, so a false count allocates nothing. No foreign code runs during a parse, so the position
// can be shared by the whole module.

import limits from '../../../../limits.json'
import * as short from '../short-strings.js'
import * as text from '../text.js'
import * as tagged from './tagged.js'

const { readText } = text
const { readShortest, SHORTEST_TEXT } = short
const { MARK, BAD_PAYLOAD, untag } = tagged
/** An object with no prototype takes two levels, and a tagged leaf one more. */
const MAX_DEPTH = 2 * limits.valueDepth + 1
const NOTHING: Buffer = Buffer.alloc(0)
/** A larger source must not be kept alive after its parse. */
const MAX_KEPT_BYTES = 1 << 20
const cursor = {
  source: NOTHING,
  view: viewOf(NOTHING),
  isKept: true,
  start: 0,
  at: 0,
  end: 0,
  shapes: [] as ShapeReader[],
}

/** Reads the fields of one shape, calling `readValue(depth)` for each. */
export type ShapeReader = (depth: number) => object

export function parse(source: Buffer, start: number, end: number, shapes: ShapeReader[]): unknown {
  if (source !== cursor.source) setSource(source)
  if (shapes !== cursor.shapes) cursor.shapes = shapes
  cursor.start = cursor.at = start
  cursor.end = end
  if (start < 0 || start >= end || end > source.length) throw malformed('it is empty or outside its buffer')
  if (source[start] === MARK) cursor.at++
  const value = readValue(0)
  if (cursor.at !== end) throw malformed('bytes are left over')
  if (!cursor.isKept) setSource(NOTHING)
  return value
}

function viewOf(source: Buffer): DataView {
  return new DataView(source.buffer, source.byteOffset, source.length)
}

function setSource(source: Buffer): void {
  cursor.source = source
  cursor.view = viewOf(source)
  cursor.isKept = source.buffer.byteLength <= MAX_KEPT_BYTES
}

export function readValue(depth: number): unknown {
  const token = cursor.source[take(1)]
  if (token < 0x40) return token
  if (token < 0x80) return readShape(token - 0x40, depth)
  if (token < 0x90) return readFields(token - 0x80, depth)
  if (token < 0xa0) return readArray(token - 0x90, depth)
  if (token < 0xc0) return readString(token - 0xa0)
  if (token >= 0xe0) return token - 0x100
  switch (token) {
    case 0xc0:
      return null
    case 0xc2:
      return false
    case 0xc3:
      return true
    case 0xc4:
      return readBinary(uint8())
    case 0xc5:
      return readBinary(uint16())
    case 0xc6:
      return readBinary(int32() >>> 0)
    case 0xcb:
      return cursor.view.getFloat64(take(8))
    case 0xcc:
      return uint8()
    case 0xcd:
      return uint16()
    case 0xce:
      return int32() >>> 0
    case 0xd0:
      return (uint8() << 24) >> 24
    case 0xd1:
      return (uint16() << 16) >> 16
    case 0xd2:
      return int32()
    case 0xd3:
      return cursor.view.getBigInt64(take(8))
    case 0xd9:
      return readString(uint8())
    case 0xda:
      return readString(uint16())
    case 0xdb:
      return readString(int32() >>> 0)
    case 0xdc:
      return readArray(uint16(), depth)
    case 0xdd:
      return readArray(int32() >>> 0, depth)
    case 0xde:
      return readFields(uint16(), depth)
    case 0xdf:
      return readFields(int32() >>> 0, depth)
    default:
      throw malformed(`0x${token.toString(16)} starts no value`)
  }
}

/** Makes an own field, also where assignment would reach an inherited setter or a frozen prototype. */
export function setField(fields: Record<string, unknown>, name: string, value: unknown): void {
  if (!Object.hasOwn(Object.prototype, name)) fields[name] = value
  else Object.defineProperty(fields, name, { value, writable: true, enumerable: true, configurable: true })
}

/** Claims the next `size` bytes, and gives their offset. */
function take(size: number): number {
  const at = cursor.at
  if (size > cursor.end - at) throw malformed('it is cut short')
  cursor.at = at + size
  return at
}

function uint8(): number {
  return cursor.source[take(1)]
}

function uint16(): number {
  return cursor.view.getUint16(take(2))
}

function int32(): number {
  return cursor.view.getInt32(take(4))
}

function deeper(depth: number): number {
  if (depth >= MAX_DEPTH) throw malformed('it is nested too deep')
  return depth + 1
}

function readString(size: number): string {
  const at = take(size)
  const { source } = cursor
  const string =
    size <= SHORTEST_TEXT && at + 8 <= source.length
      ? readShortest(source, cursor.view, at, size)
      : readText(source, at, at + size)
  if (string === undefined) throw malformed('a string is not UTF-8')
  return string
}

/** The copy owns the whole of its ArrayBuffer, which a typed array may take over. */
function readBinary(size: number): Buffer {
  const at = take(size)
  const bytes = Buffer.allocUnsafeSlow(size)
  cursor.source.copy(bytes, 0, at, at + size)
  return bytes
}

function readShape(number: number, depth: number): object {
  if (number >= cursor.shapes.length) throw malformed(`its table has no shape ${number}`)
  return cursor.shapes[number](deeper(depth))
}

function readFields(count: number, depth: number): object {
  const inner = deeper(depth)
  const fields = {}
  for (let i = 0; i < count; i++) {
    const name = readValue(inner)
    if (typeof name !== 'string') throw malformed('a field name is not a string')
    setField(fields, name, readValue(inner))
  }
  return fields
}

function readArray(count: number, depth: number): unknown {
  if (count > cursor.end - cursor.at) throw malformed('it is cut short')
  if (count < 2 || cursor.source[cursor.at] !== MARK) return readItems(count, deeper(depth))
  take(1)
  const tag = uint8()
  const value = untag(tag, readItems(count - 2, deeper(depth)))
  if (value === BAD_PAYLOAD) throw malformed(`tag ${tag} has the wrong payload`)
  return value
}

/** A literal has its exact size, whereas the first push grows an array by 16 slots. */
function readItems(count: number, depth: number): unknown[] {
  if (count === 0) return []
  if (count === 1) return [readValue(depth)]
  if (count === 2) return [readValue(depth), readValue(depth)]
  if (count === 3) return [readValue(depth), readValue(depth), readValue(depth)]
  const items = [readValue(depth), readValue(depth), readValue(depth), readValue(depth)]
  for (let i = 4; i < count; i++) items.push(readValue(depth))
  return items
}

function malformed(problem: string): Error {
  setSource(NOTHING)
  const { start, at, end } = cursor
  return new Error(`the value is malformed at byte ${at - start} of ${end - start}: ${problem}`)
}
