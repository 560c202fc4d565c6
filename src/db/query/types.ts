import type { IndexPart } from '../../util/key-types.js'
import type { Transaction } from '../transaction/transaction.js'

type Narrowed<Field, To> = unknown extends Field ? To : Extract<Field, To>
type Widened<Field> = Field extends string ? string : Field extends number ? number : Field
type Bound<Field> = Widened<Narrowed<Field, IndexPart>>
type ItemOf<Field> = unknown extends Field
  ? unknown
  : Field extends readonly (infer Item)[] | ReadonlySet<infer Item>
    ? Item
    : never

/** What each operator takes, for a field of type `Field`. */
export type Operands<Field> = {
  /** Equal in type and content. `null` matches a field that is null or missing. */
  '==': Narrowed<Field, IndexPart> | null
  /** Whatever `==` does not match, missing fields included. */
  '!=': Narrowed<Field, IndexPart> | null
  /** Of the same type, and earlier in the order of keys. */
  '<': Bound<Field>
  /** Of the same type, and equal or earlier. */
  '<=': Bound<Field>
  /** Of the same type, and later in the order of keys. */
  '>': Bound<Field>
  /** Of the same type, and equal or later. */
  '>=': Bound<Field>
  /** Equal to any of these. */
  in: readonly (Narrowed<Field, IndexPart> | null)[] | ReadonlySet<Narrowed<Field, IndexPart> | null>
  /** A string or bytes with this beginning. */
  startsWith: Widened<Narrowed<Field, string | Uint8Array>>
  /** An array or Set with an element that is equal to this. */
  contains: Narrowed<ItemOf<Field>, IndexPart | null>
}

/** A comparison that `where` can make. */
export type Operator = keyof Operands<unknown>

/** Least first, or greatest first. Rows without the field come last either way. */
export type SortDirection = 'asc' | 'desc'

/** What `whereRelated` needs of a relation. */
export interface Related<K, Target, TargetKey> {
  /** Called once for each run, with the snapshot that the query reads. */
  in(tx: Transaction): { targetRecords(key: K): Promise<[TargetKey, Target][]> }
}

/** One range of index values. Those of a compound index are arrays. */
export interface PlannedLookup {
  /** The one value that is looked up, in place of a range. */
  eq?: IndexPart | IndexPart[]
  /** Where the range starts. */
  gte?: IndexPart | IndexPart[]
  /** Where it ends, unless it runs to the end of the index or of `prefix`. */
  lt?: IndexPart | IndexPart[]
  /** The leading parts that all of its values have. */
  prefix?: IndexPart[]
}

/** One call on a query, and what it costs in memory. */
export interface PlannedStep {
  /** The step in words, such as `where age >= 18`. */
  step: string
  /** What it keeps in memory: `'digests'` is one short string for each row that it lets through. */
  holds: 'nothing' | 'digests' | 'rows'
  /** The most rows that it holds, when there is such a bound. */
  atMost?: number
}

/** How a query would run. */
export interface QueryPlan {
  /** The index that is read, or `undefined` when the store itself is scanned. */
  index: string | undefined
  /** The ranges of that index that are read, in order. */
  lookups: PlannedLookup[]
  /** The limit that the scan itself is given. Without one it still stops once the steps want no more. */
  scanLimit: number | undefined
  /** One for each call on the query, in the order written. */
  steps: PlannedStep[]
}
