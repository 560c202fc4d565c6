// The order of keys and index values, computed without encoding them, so that it holds at any size.
import { types } from 'node:util'
import type { IndexPart, IndexValue } from '../util/key-types.js'

/** In the order that the types sort. */
const enum Kind {
  Bytes,
  String,
  Bigint,
  Number,
  Boolean,
  Date,
  /** A value that cannot be indexed. */
  None,
}

const LAST_TIME = 8.64e15
const LAST_CODE_POINT = 0x10ffff

/** The least value of each kind that an index can hold. A bigint there has at most 255 bytes. */
export function leastOf(kind: Kind): IndexPart | undefined {
  return [new Uint8Array(), '', 1n - (1n << 2040n), -Infinity, false, new Date(-LAST_TIME)][kind]
}

export function kindOf(value: unknown): Kind {
  switch (typeof value) {
    case 'string':
      return value.isWellFormed() ? Kind.String : Kind.None
    case 'number':
      return Number.isNaN(value) ? Kind.None : Kind.Number
    case 'bigint':
      return Kind.Bigint
    case 'boolean':
      return Kind.Boolean
    case 'object':
      if (types.isUint8Array(value)) return Kind.Bytes
      return types.isDate(value) && !Number.isNaN(value.getTime()) ? Kind.Date : Kind.None
    default:
      return Kind.None
  }
}

export function isComparable(value: unknown): value is IndexPart {
  return kindOf(value) !== Kind.None
}

/** Compares two values that are both of `kind`. */
export function compareWithin(kind: Kind, a: IndexPart, b: IndexPart): number {
  if (kind === Kind.String) return compareText(a as string, b as string)
  if (kind === Kind.Bytes) return Buffer.compare(a as Uint8Array, b as Uint8Array)
  return a < b ? -1 : a > b ? 1 : 0
}

export function compare(a: IndexPart, b: IndexPart): number {
  const kind = kindOf(a)
  return kind - kindOf(b) || compareWithin(kind, a, b)
}

export function compareValues(a: IndexValue, b: IndexValue): number {
  if (!Array.isArray(a) && !Array.isArray(b)) return compare(a as IndexPart, b as IndexPart)
  const left = (Array.isArray(a) ? a : [a]) as IndexPart[]
  const right = (Array.isArray(b) ? b : [b]) as IndexPart[]
  for (let i = 0; i < left.length && i < right.length; i++) {
    const order = compare(left[i], right[i])
    if (order !== 0) return order
  }
  return left.length - right.length
}

/** UTF-8 order. It differs from `<` in that a surrogate pair comes after U+E000 to U+FFFF. */
function compareText(a: string, b: string): number {
  for (let i = 0; i < a.length && i < b.length; i++) {
    if (a.charCodeAt(i) !== b.charCodeAt(i)) return a.codePointAt(i)! - b.codePointAt(i)!
  }
  return a.length - b.length
}

/** The least value above `value`, or `undefined` when it is the greatest of all. */
export function successor(value: IndexPart): IndexPart | undefined {
  if (typeof value === 'string') return `${value}\0`
  if (typeof value === 'bigint') return value + 1n
  if (typeof value === 'number') return value === Infinity ? leastOf(Kind.Boolean) : nextDouble(value)
  if (typeof value === 'boolean') return value ? leastOf(Kind.Date) : true
  if (types.isDate(value)) return value.getTime() < LAST_TIME ? new Date(value.getTime() + 1) : undefined
  const longer = new Uint8Array(value.length + 1)
  longer.set(value)
  return longer
}

function nextDouble(value: number): number {
  if (value === 0) return Number.MIN_VALUE
  const double = Float64Array.of(value)
  new BigInt64Array(double.buffer)[0] += value > 0 ? 1n : -1n
  return double[0]
}

/** The least value above everything that starts with `prefix`. */
export function pastPrefix(prefix: string | Uint8Array): IndexPart | undefined {
  if (typeof prefix !== 'string') {
    const last = prefix.findLastIndex((byte) => byte !== 0xff)
    if (last < 0) return leastOf(Kind.String)
    return prefix.subarray(0, last + 1).map((byte, at) => (at === last ? byte + 1 : byte))
  }
  const characters = [...prefix]
  const last = characters.findLastIndex((character) => character.codePointAt(0) !== LAST_CODE_POINT)
  if (last < 0) return leastOf(Kind.Bigint)
  const next = characters[last].codePointAt(0)! + 1
  return characters.slice(0, last).join('') + String.fromCodePoint(next === 0xd800 ? 0xe000 : next)
}
