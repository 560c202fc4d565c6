import type { Key } from '../../encoding/key/index.js'
import type { Condition } from './condition.js'
import type { Related } from './types.js'

export type Row = [key: Key, value: unknown]

/** May give a promise. */
export type RowFunction = (value: unknown, key: Key) => unknown

export interface Where {
  readonly kind: 'where'
  readonly path: string
  readonly read: (value: unknown) => unknown
  readonly condition: Condition
}

export interface Sort {
  readonly kind: 'sort'
  /** Set only for an ascending sort by a field, which is the order that an index has. */
  readonly ascendingPath: string | undefined
  /** What `compare` is given of each value. It runs once a row. */
  readonly read: (value: unknown) => unknown
  readonly compare: (a: unknown, b: unknown) => number
}

/** One call on a query, checked, with the words that `explain` gives for it. */
export type Step = { readonly text: string } & (
  | Where
  | Sort
  | { readonly kind: 'filter'; readonly accepts: RowFunction }
  | {
      readonly kind: 'whereRelated'
      readonly relation: Related<Key, unknown, Key>
      readonly accepts: RowFunction
    }
  | { readonly kind: 'distinct'; readonly identify: RowFunction }
  | { readonly kind: 'limit'; readonly count: number }
)
