// Builds flat strings from stored UTF-8, for keys and for values.

import { isUtf8 } from 'node:buffer'
import * as short from './latin1.js'

// Copied to constants, which V8 inlines; an import would be loaded again on each call.
const { latin1, SHORT_TEXT } = short
const narrowed = Buffer.alloc(SHORT_TEXT)

/** The method behind `toString('utf8')`, which would first look up the encoding and clamp the range. */
type Sliceable = Buffer & { utf8Slice(start: number, end: number): string }

/** The text in `source[start..end]`, which must be in bounds, or `undefined` if it is not UTF-8. */
export function readText(source: Buffer, start: number, end: number): string | undefined {
  if (end - start > SHORT_TEXT) return anyText(source, start, end)
  let bits = 0
  for (let at = start; at < end; at++) bits |= source[at]
  return bits < 0x80 ? latin1(source, start, end - start) : accentedText(source, start, end)
}

/** The text before the first zero in `source[start..end]`, if there is a zero and the text is short ASCII. */
export function readAsciiToZero(source: Buffer, start: number, end: number): string | undefined {
  const stop = Math.min(end, start + SHORT_TEXT + 1)
  for (let at = start; at < stop; at++) {
    const byte = source[at]
    if (byte === 0) return latin1(source, start, at - start)
    if (byte >= 0x80) break
  }
  return undefined
}

/** Short text that fits Latin-1 needs no call into Node either. */
function accentedText(source: Buffer, start: number, end: number): string | undefined {
  let size = 0
  for (let at = start; at < end; at++) {
    let point = source[at]
    if (point >= 0x80) {
      const fits = (point & 0xfe) === 0xc2 && ++at < end && (source[at] & 0xc0) === 0x80
      if (!fits) return anyText(source, start, end)
      point = ((point & 3) << 6) | (source[at] & 0x3f)
    }
    narrowed[size++] = point
  }
  return latin1(narrowed, 0, size)
}

function anyText(source: Buffer, start: number, end: number): string | undefined {
  const text = (source as Sliceable).utf8Slice(start, end)
  return text.includes('\ufffd') && !isUtf8(source.subarray(start, end)) ? undefined : text
}
