// Turns a range of keys into a range of bytes.
//
// After a whole part comes a tag (a further part), or ESCAPE (the part was not over: 'a\0' begins with the
// bytes of 'a'). So with K an encoded key, K 00 is the first thing after K, and the keys below K are
// exactly [K 00, K ff).

import { types } from 'node:util'
import { CairnError } from '../../util/errors.js'
import type { Key, KeyRange } from '../../util/key-types.js'
import { showKey } from './show.js'
import { ESCAPE } from './tags.js'
import { KEY_ROOM, writeKey } from './write.js'

const NO_SUFFIX = -1
/** The ends of a whole store. */
const FIRST = Buffer.alloc(0)
const LAST = Buffer.of(ESCAPE)
const scratch = Buffer.allocUnsafeSlow(KEY_ROOM)

/**
 * The encoded keys of `range` are those in `[start, end)`. Both ends begin with `under`, and either can be
 * one byte over the key limit. `start` is never after `end`.
 */
export function spanOf(range: KeyRange<Key>, under: Buffer): { start: Buffer; end: Buffer } {
  const { gt, gte, lt, lte, prefix } = range
  let start: Buffer | undefined
  let end: Buffer | undefined

  if (Array.isArray(prefix)) {
    const size = prefix.length === 0 ? 0 : writeKey(scratch, 0, prefix, under.length)
    if (size > 0) {
      start = join(under, size, 0)
      end = join(under, size, ESCAPE)
    }
  } else if (prefix !== undefined) {
    if (typeof prefix !== 'string' && !types.isUint8Array(prefix)) throw invalidPrefix(prefix)
    // Without its terminator the part is open, and matches whatever continues it.
    let size = writeKey(scratch, 0, prefix, under.length) - 1
    start = join(under, size, NO_SUFFIX)
    while (scratch[size - 1] === 0xff) size--
    scratch[size - 1]++
    end = join(under, size, NO_SUFFIX)
  }

  if (gte !== undefined) start = later(start, bound(under, gte, NO_SUFFIX))
  if (gt !== undefined) start = later(start, bound(under, gt, 0))
  if (lt !== undefined) end = earlier(end, bound(under, lt, NO_SUFFIX))
  if (lte !== undefined) end = earlier(end, bound(under, lte, 0))
  start ??= under.length === 0 ? FIRST : join(under, 0, 0)
  end ??= under.length === 0 ? LAST : join(under, 0, ESCAPE)
  return { start, end: isBefore(end, start) ? start : end }
}

function bound(under: Buffer, key: unknown, suffix: number): Buffer {
  return join(under, writeKey(scratch, 0, key, under.length), suffix)
}

/** `under`, then `size` bytes of the scratch buffer, then the byte `suffix`. */
function join(under: Buffer, size: number, suffix: number): Buffer {
  const offset = under.length
  if (suffix !== NO_SUFFIX) scratch[size++] = suffix
  const joined = Buffer.allocUnsafe(offset + size)
  for (let i = 0; i < offset; i++) joined[i] = under[i]
  for (let i = 0; i < size; i++) joined[offset + i] = scratch[i]
  return joined
}

function later(current: Buffer | undefined, other: Buffer): Buffer {
  return current === undefined || isBefore(current, other) ? other : current
}

function earlier(current: Buffer | undefined, other: Buffer): Buffer {
  return current === undefined || isBefore(other, current) ? other : current
}

/** Bounds differ within a few bytes, where a loop is cheaper than the native `Buffer.compare`. */
function isBefore(a: Buffer, b: Buffer): boolean {
  const shared = Math.min(a.length, b.length)
  for (let i = 0; i < shared; i++) if (a[i] !== b[i]) return a[i] < b[i]
  return a.length < b.length
}

function invalidPrefix(prefix: unknown): CairnError {
  return new CairnError(
    'INVALID_KEY',
    `${showKey(prefix)} cannot be a prefix; give a string, a Uint8Array, or an array of whole parts`,
  )
}
