import type { IndexPart } from '../indexes/types.js'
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
export interface Operands<Field> {
  '==': Narrowed<Field, IndexPart> | null
  '!=': Narrowed<Field, IndexPart> | null
  '<': Bound<Field>
  '<=': Bound<Field>
  '>': Bound<Field>
  '>=': Bound<Field>
  in: readonly (Narrowed<Field, IndexPart> | null)[] | ReadonlySet<Narrowed<Field, IndexPart> | null>
  startsWith: Widened<Narrowed<Field, string | Uint8Array>>
  contains: Narrowed<ItemOf<Field>, IndexPart | null>
}

export type Operator = keyof Operands<unknown>

export type SortDirection = 'asc' | 'desc'

/** What `whereRelated` needs of a relation. */
export interface Related<K, Target, TargetKey> {
  in(tx: Transaction): { targetRecords(key: K): Promise<[TargetKey, Target][]> }
}

/** One range of index values. Those of a compound index are arrays. */
export interface PlannedLookup {
  eq?: IndexPart | IndexPart[]
  gte?: IndexPart | IndexPart[]
  lt?: IndexPart | IndexPart[]
  prefix?: IndexPart[]
}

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
  steps: PlannedStep[]
}
