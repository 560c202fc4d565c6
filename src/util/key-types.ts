/** One part of a key. Types sort in this order: bytes, strings, bigints, numbers, booleans. */
export type KeyPart = Uint8Array | string | bigint | number | boolean

/** A part, or a non-empty array of parts. `['a']` and `'a'` are the same key. */
export type Key = KeyPart | readonly KeyPart[]

/** A range of keys. A key must satisfy every bound that is given. */
export interface KeyRange<K> {
  /** Keys after this one. `gt: 'a'` includes `['a', 'b']`. */
  gt?: K
  /** This key and those after it. */
  gte?: K
  /** Keys before this one. */
  lt?: K
  /** This key and those before it. `lte: 'a'` leaves out `['a', 'b']`. */
  lte?: K
  /** A string or bytes: the first part starts with it. An array: the keys below those whole parts. */
  prefix?: string | Uint8Array | readonly KeyPart[]
}

/** One part of an index value. Dates sort in time order, after every other type. */
export type IndexPart = KeyPart | Date

/** What a record is found by: a part, or for a compound index an array of them. */
export type IndexValue = IndexPart | readonly IndexPart[]
