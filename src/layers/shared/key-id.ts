// A key's bytes as a string, so that equal keys are equal and sort in key order.
import { decodeKey, encodeKey, type Key } from '../../db/index.js'

export function idOfEncoded(key: Uint8Array): string {
  return Buffer.from(key.buffer, key.byteOffset, key.length).toString('latin1')
}

export function idOf(key: Key): string {
  return Buffer.from(encodeKey(key)).toString('latin1')
}

/** A fresh copy of the key, in the form that a store reads back. */
export function keyOf(id: string): Key {
  return decodeKey(Buffer.from(id, 'latin1'))
}
