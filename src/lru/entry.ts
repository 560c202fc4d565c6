import { decodeKey, encodeKey, type Key } from '../../index.js'

export interface Entry {
  readonly id: string
  /** `undefined` stands for a delete. */
  readonly value: unknown
  readonly bytes: number
}

/** A key's bytes as a string, so that equal keys are equal and sort in key order. */
export function idOf(key: Key): string {
  return Buffer.from(encodeKey(key)).toString('latin1')
}

/** A fresh copy of the key, in the form that a store reads back. */
export function keyOf(id: string): Key {
  return decodeKey(Buffer.from(id, 'latin1'))
}
