// Builds flat strings from stored UTF-8, for keys and for values.

import { isUtf8 } from 'node:buffer'

/** Up to this many bytes, building a string in JavaScript beats the call into Node. */
const SHORT_TEXT = 24
const units = new Uint16Array(SHORT_TEXT + 1)
const { fromCharCode } = String

/** The method behind `toString('utf8')`, which would first look up the encoding and clamp the range. */
type Sliceable = Buffer & { utf8Slice(start: number, end: number): string }

/** The text in `source[start..end]`, which must be in bounds, or `undefined` if it is not UTF-8. */
export function readText(source: Buffer, start: number, end: number): string | undefined {
  const size = end - start
  if (size > SHORT_TEXT) return longText(source, start, end)
  let bits = 0
  for (let i = 0; i < size; i++) bits |= units[i] = source[start + i]
  return bits < 0x80 ? joinUnits(size) : shortText(source, start, end)
}

/** The text before the first zero in `source[start..end]`, if there is a zero and the text is short ASCII. */
export function readAsciiToZero(source: Buffer, start: number, end: number): string | undefined {
  const most = Math.min(end - start, SHORT_TEXT + 1)
  for (let i = 0; i < most; i++) {
    const byte = source[start + i]
    if (byte === 0) return joinUnits(i)
    if (byte >= 0x80) break
    units[i] = byte
  }
  return undefined
}

function longText(source: Buffer, start: number, end: number): string | undefined {
  const text = (source as Sliceable).utf8Slice(start, end)
  return text.includes('\ufffd') && !isUtf8(source.subarray(start, end)) ? undefined : text
}

function shortText(source: Buffer, at: number, end: number): string | undefined {
  let count = 0
  while (at < end) {
    let point = source[at++]
    if (point >= 0x80) {
      const more = point < 0xe0 ? 1 : point < 0xf0 ? 2 : 3
      if (point < 0xc2 || point > 0xf4 || at + more > end) return undefined
      point &= 0x3f >> more
      for (const stop = at + more; at < stop; at++) {
        if ((source[at] & 0xc0) !== 0x80) return undefined
        point = (point << 6) | (source[at] & 0x3f)
      }
      // Overlong forms, surrogates and points beyond Unicode are not UTF-8.
      if (more === 2 && (point < 0x800 || (point & 0xf800) === 0xd800)) return undefined
      if (more === 3) {
        if (point < 0x10000 || point > 0x10ffff) return undefined
        units[count++] = 0xd800 | ((point - 0x10000) >> 10)
        point = 0xdc00 | (point & 0x3ff)
      }
    }
    units[count++] = point
  }
  return joinUnits(count)
}

/** One call for each length: spreading the units is slower, and joining pieces gives a rope. */
function joinUnits(count: number): string {
  const a = units[0]
  const b = units[1]
  const c = units[2]
  const d = units[3]
  const e = units[4]
  const f = units[5]
  const g = units[6]
  const h = units[7]
  switch (count) {
    case 0:
      return ''
    case 1:
      return fromCharCode(a)
    case 2:
      return fromCharCode(a, b)
    case 3:
      return fromCharCode(a, b, c)
    case 4:
      return fromCharCode(a, b, c, d)
    case 5:
      return fromCharCode(a, b, c, d, e)
    case 6:
      return fromCharCode(a, b, c, d, e, f)
    case 7:
      return fromCharCode(a, b, c, d, e, f, g)
    case 8:
      return fromCharCode(a, b, c, d, e, f, g, h)
  }
  const i = units[8]
  const j = units[9]
  const k = units[10]
  const l = units[11]
  const m = units[12]
  const n = units[13]
  const o = units[14]
  const p = units[15]
  switch (count) {
    case 9:
      return fromCharCode(a, b, c, d, e, f, g, h, i)
    case 10:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j)
    case 11:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k)
    case 12:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l)
    case 13:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m)
    case 14:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n)
    case 15:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o)
    case 16:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p)
  }
  const q = units[16]
  const r = units[17]
  const s = units[18]
  const t = units[19]
  const u = units[20]
  const v = units[21]
  const w = units[22]
  const x = units[23]
  switch (count) {
    case 17:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q)
    case 18:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r)
    case 19:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s)
    case 20:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t)
    case 21:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u)
    case 22:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v)
    case 23:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v, w)
    default:
      return fromCharCode(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v, w, x)
  }
}
