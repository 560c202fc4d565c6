import { types } from 'node:util'
import { CairnError } from '../../util/errors.js'
import type { Key, KeyPart } from '../../util/key-types.js'
import { readKey } from './read.js'
import { showKey } from './show.js'
import { encodeKey as encode } from './write.js'

/** A key's stored form. Two keys are the same when their bytes are, and sort as their bytes do. */
export function encodeKey(key: Key): Uint8Array {
  return new Uint8Array(encode(key))
}

/** The key that `encodeKey` made these bytes from. Other bytes are `INVALID_KEY`. */
export function decodeKey(bytes: Uint8Array): Key {
  try {
    if (types.isUint8Array(bytes))
      return readKey(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length), 0, bytes.length)
  } catch {
    // Malformed bytes here are the caller's mistake, not corruption, so the error below replaces this one.
  }
  throw new CairnError('INVALID_KEY', `${showKey(bytes)} is not an encoded key; pass what encodeKey gave`)
}

/** The parts of an encoded prefix, which may have none. */
export function partsOf(prefix: Buffer): KeyPart[] {
  return prefix.length === 0 ? [] : ([readKey(prefix, 0, prefix.length)].flat() as KeyPart[])
}

/** The key as it is now, whatever happens to the caller's array or bytes. */
export function copyKey(key: unknown): Key {
  const encoded = encode(key)
  return readKey(encoded, 0, encoded.length)
}
