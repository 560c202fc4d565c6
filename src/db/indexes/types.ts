import type { FieldPath } from '../../util/field-path.js'
import type { IndexPart, IndexValue } from '../../util/key-types.js'

/** Where an index takes its values from: a field, several for a compound index, or a function. */
export type IndexSource<Value> = FieldPath<Value> | readonly FieldPath<Value>[] | ((value: Value) => unknown)

/** An index in full. A record is left out when a part is missing, null or of a type that keys cannot have. */
export interface IndexOptions<Value> {
  /** A dotted field path, several for a compound index, or a synchronous function of the value. */
  on: IndexSource<Value>
  /** Refuse a commit that would give two records the same value, with `UNIQUE_VIOLATION`. */
  unique?: boolean
  /**
   * Index each element of an array or Set by itself. In a compound index that is the one part that is a list, or
   * the part whose path is given here.
   */
  multi?: boolean | FieldPath<Value>
  /** Ignore case, and how accents are composed, in the strings that are indexed and in those that are looked up. */
  fold?: 'case'
  /** Raise it to have a changed index rebuilt. A change to a function can only be known by this. By default 0. */
  version?: number
}

/** How far the build of an index has come. */
export interface IndexProgress {
  /** Its name in the `indexes` option. */
  index: string
  /** Records so far. */
  done: number
  /** The records in the store: an estimate until the last call. */
  total: number
}

/** An index as the database remembers it. */
export interface IndexDescription {
  /** What `by` and `dropIndex` take. */
  name: string
  /** Its field paths, or `undefined` when a function computes it. */
  on: string[] | undefined
  /** Whether it refuses two records with the same value. */
  unique: boolean
  /** Whether each element of an array or Set has an entry. */
  multi: boolean
  /** Present if its `multi` option names one of its paths. */
  multiPart?: string
  /** Present if it ignores case. */
  fold?: 'case'
  /** Declaring a higher one has it rebuilt. */
  version: number
  /** The version of the store whose shape it reads. Absent if that is 1. */
  storeVersion?: number
  /** False while it is being built. */
  ready: boolean
}

/** Which index values to visit. All given bounds apply together. */
export interface IndexRange {
  /** Exactly this value, with every part of a compound one. */
  eq?: IndexValue
  /** Values after this one. `gt: 'a'` includes `['a', 'b']`. */
  gt?: IndexValue
  /** This value and those after it. */
  gte?: IndexValue
  /** Values before this one. */
  lt?: IndexValue
  /** This value and those before it. `lte: 'a'` leaves out `['a', 'b']`. */
  lte?: IndexValue
  /** A string or bytes that the first part starts with, or the leading parts of a compound value. */
  prefix?: string | Uint8Array | readonly IndexPart[]
}
