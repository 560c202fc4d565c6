// The coders that need no shape table: json, string, bytes, and the wrapper for a user's codec.

import { types } from 'node:util'
import limits from '../../../limits.json'
import { messageOf } from '../../util/errors.js'
import { checkDefined, checkSize, EncodeFailure, encodeError, typeName } from './encode-failure.js'
import type { Codec, Coder } from './types.js'

const scratch = Buffer.allocUnsafeSlow(64 * 1024)

/** A plain Uint8Array that owns the whole of its ArrayBuffer. */
export function copyOf(source: Buffer, start: number, end: number): Uint8Array {
  return new Uint8Array(source.subarray(start, end))
}

function utf8(codec: string, text: string): Uint8Array {
  if (text.length * 3 <= scratch.length) {
    return new Uint8Array(scratch.buffer, scratch.byteOffset, scratch.write(text))
  }
  checkSize(codec, text.length)
  checkSize(codec, Buffer.byteLength(text))
  return Buffer.from(text)
}

export const stringCoder: Coder = {
  dictionary: 0,
  encode(value) {
    if (typeof value !== 'string') {
      throw encodeError('string', `its type is ${typeName(value)}; pass a string, or use another codec`)
    }
    const bytes = utf8('string', value)
    if (value.isWellFormed()) return bytes
    throw encodeError(
      'string',
      'it has half of a surrogate pair; call toWellFormed(), or use the msgpack codec',
    )
  },
  decode: (source, start, end) => source.toString('utf8', start, end),
}

export const bytesCoder: Coder = {
  dictionary: 0,
  encode(value) {
    if (!types.isUint8Array(value)) {
      throw encodeError('bytes', `its type is ${typeName(value)}; pass a Uint8Array, or use another codec`)
    }
    checkSize('bytes', value.length)
    return value
  },
  decode: copyOf,
}

export const jsonCoder: Coder = {
  dictionary: 0,
  encode(value) {
    checkDefined('json', value)
    const text = stringify(value)
    if (text === undefined)
      throw encodeError('json', `JSON has no form for this ${typeName(value)}; pass data`)
    const bytes = utf8('json', text)
    if (nestsTooDeep(bytes)) throw EncodeFailure.tooDeep().toError('json')
    return bytes
  },
  decode: (source, start, end) => JSON.parse(source.toString('utf8', start, end)),
}

function stringify(value: unknown): string | undefined {
  try {
    return JSON.stringify(value, sizeGuard())
  } catch (cause) {
    if (cause instanceof EncodeFailure) throw cause.toError('json')
    const message = messageOf(cause)
    if (message === 'Invalid string length') throw EncodeFailure.tooLarge().toError('json')
    throw encodeError('json', `${message}; pass data that JSON.stringify accepts`, { cause })
  }
}

/**
 * A replacer that changes nothing, and stops once the text must be over the limit. Left alone, `JSON.stringify`
 * spends gigabytes on a value that shares its parts, and may never return.
 */
function sizeGuard(): (this: unknown, name: string, item: unknown) => unknown {
  let minBytes = 0
  return function (name, item) {
    if (item === undefined || typeof item === 'function' || typeof item === 'symbol') return item
    if (!Array.isArray(this)) minBytes += name.length
    if (typeof item === 'string') minBytes += item.length + 2
    else if (Array.isArray(item)) minBytes += item.length + 1
    else minBytes += 1
    // A typed array becomes an object, all of whose names are listed before the first is written.
    const ahead = typeof item === 'object' && types.isTypedArray(item) ? '"0":0,'.length * item.length : 0
    if (minBytes + ahead > limits.valueBytes) throw EncodeFailure.tooLarge()
    return item
  }
}

const [QUOTE, BACKSLASH, OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = Buffer.from('"\\[]{}')

/** Looks at the text, not the value, so that getters and `toJSON` run once. */
function nestsTooDeep(json: Uint8Array): boolean {
  if (json.length <= 2 * limits.valueDepth) return false
  let depth = 0
  for (let i = 0; i < json.length; i++) {
    const byte = json[i]
    if (byte === QUOTE) {
      for (i++; i < json.length && json[i] !== QUOTE; i++) if (json[i] === BACKSLASH) i++
    } else if (byte === OPEN_ARRAY || byte === OPEN_OBJECT) {
      if (++depth > limits.valueDepth) return true
    } else if (byte === CLOSE_ARRAY || byte === CLOSE_OBJECT) {
      depth--
    }
  }
  return false
}

export function customCoder(codec: Codec<unknown>): Coder {
  const name = codec.name
  return {
    dictionary: 0,
    encode(value) {
      checkDefined(name, value)
      let bytes: unknown
      try {
        bytes = codec.encode(value)
      } catch (cause) {
        throw encodeError(name, messageOf(cause), { cause })
      }
      if (!types.isUint8Array(bytes)) {
        throw encodeError(name, `its encode returned ${typeName(bytes)}; make it return a Uint8Array`)
      }
      checkSize(name, bytes.length)
      return bytes
    },
    decode(source, start, end) {
      const value = codec.decode(copyOf(source, start, end))
      if (value !== undefined) return value
      throw new TypeError(`the ${name} codec's decode returned undefined; make it return the value`)
    },
  }
}
