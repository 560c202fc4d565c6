import type { Key } from '../../encoding/key/index.js'
import { type FieldAt, type FieldPath, isPath, pathReader } from '../../util/field-path.js'
import { callable, checkArgument, limit, oneOf, rule, show } from '../../util/options.js'
import { having } from '../../util/rules.js'
import type { Scope } from '../store/scope.js'
import { openSnapshot } from '../transaction/snapshot.js'
import { conditionOf } from './condition.js'
import { describePlan, type Plan, planOf } from './plan.js'
import { countOf, rowsOf } from './run.js'
import { byComparator, byField } from './sort.js'
import type { RowFunction, Step } from './steps.js'
import type { Operands, Operator, QueryPlan, Related, SortDirection } from './types.js'

const fieldPath = rule("a field path, such as 'address.city'", isPath)
const pathOrFunction = rule(
  `${fieldPath.wants}, or a function`,
  (value) => fieldPath.accepts(value) || callable.accepts(value),
)
const related = having('a relation', 'in')
const sortDirection = oneOf('asc', 'desc')

/**
 * Steps over a store's `[key, value]` rows, applied in the order written. Each step gives a new query, and
 * nothing is read until one is run. Each run reads one snapshot, or the transaction that the store is in.
 *
 * Rows come in the order of what is scanned, the store or an index, until a `sort`.
 */
export class Query<Value = unknown, K extends Key = Key> implements AsyncIterable<[K, Value]> {
  readonly #scope: Scope
  readonly #steps: readonly Step[]

  /** @internal */
  constructor(scope: Scope, steps: readonly Step[] = []) {
    this.#scope = scope
    this.#steps = steps
  }

  /**
   * Keeps the rows whose field passes a comparison, through an index when one fits. Values of different types
   * are never equal, less or greater. `null` stands for a field that is null or missing.
   */
  where<Path extends FieldPath<Value>, Op extends Operator>(
    path: Path,
    operator: Op,
    operand: Operands<FieldAt<Value, Path>>[Op],
  ): Query<Value, K> {
    checkArgument('the field of where', path, fieldPath)
    const condition = conditionOf(operator, operand)
    const text = `where ${path} ${operator} ${show(operand)}`
    return this.#with({ kind: 'where', text, path, read: pathReader(path), condition })
  }

  /** Whether `value` passes every `where`. It reads nothing, and the other steps play no part. */
  matches(value: Value): boolean {
    return this.#steps.every((step) => step.kind !== 'where' || step.condition.test(step.read(value)))
  }

  /** Keeps the rows that a type guard accepts, and narrows their type. */
  filter<Narrow extends Value>(predicate: (value: Value, key: K) => value is Narrow): Query<Narrow, K>
  /** Keeps the rows that `predicate` accepts. It may be async, and sees one row at a time. */
  filter(predicate: (value: Value, key: K) => unknown): Query<Value, K>
  filter(predicate: (value: Value, key: K) => unknown): Query<Value, K> {
    checkArgument('the predicate of filter', predicate, callable)
    return this.#with({ kind: 'filter', text: 'filter', accepts: predicate as RowFunction })
  }

  /** Keeps, once each, the rows with an edge to a record that `predicate` accepts, or without it to any. */
  whereRelated<Target, TargetKey>(
    relation: Related<K, Target, TargetKey>,
    predicate: (target: Target, key: TargetKey) => unknown = () => true,
  ): Query<Value, K> {
    checkArgument('the first argument of whereRelated', relation, related)
    checkArgument('the predicate of whereRelated', predicate, callable)
    return this.#with({
      kind: 'whereRelated',
      text: 'whereRelated',
      relation: relation as Related<Key, unknown, Key>,
      accepts: predicate as RowFunction,
    })
  }

  /** Keeps the first of the rows with the same content: of the value, of a field, or of what a function gives. */
  distinct(by?: FieldPath<Value> | ((value: Value, key: K) => unknown)): Query<Value, K> {
    if (by === undefined)
      return this.#with({ kind: 'distinct', text: 'distinct', identify: (value) => value })
    checkArgument('the argument of distinct', by, pathOrFunction)
    if (typeof by === 'function')
      return this.#with({ kind: 'distinct', text: 'distinct by a function', identify: by as RowFunction })
    const read = pathReader(by)
    return this.#with({ kind: 'distinct', text: `distinct ${by}`, identify: (value) => read(value) ?? null })
  }

  /**
   * Orders the rows by a field, as keys are ordered and with missing values last, or by a comparator of values.
   * Ties keep the order of an earlier `sort`, and otherwise come in key order.
   */
  sort(
    by: FieldPath<Value> | ((a: Value, b: Value) => number),
    direction: SortDirection = 'asc',
  ): Query<Value, K> {
    checkArgument('the first argument of sort', by, pathOrFunction)
    checkArgument('the direction of sort', direction, sortDirection)
    const sign = direction === 'asc' ? 1 : -1
    if (typeof by !== 'function')
      return this.#with({ ...byField(by, pathReader(by), sign), text: `sort ${by} ${direction}` })
    const comparator = by as (a: unknown, b: unknown) => unknown
    return this.#with({ ...byComparator(comparator, sign), text: `sort by a comparator ${direction}` })
  }

  /** Keeps the first `count` rows. Straight after a `sort`, it bounds the rows that the sort holds. */
  limit(count: number): Query<Value, K> {
    checkArgument('the argument of limit', count, limit)
    return this.#with({ kind: 'limit', text: `limit ${count}`, count })
  }

  /** The first row, or `undefined` when there is none. */
  async first(): Promise<[K, Value] | undefined> {
    return (await this.limit(1).toArray())[0]
  }

  /** Every row at once. */
  toArray(): Promise<[K, Value][]> {
    return this.#run(async (scope, plan) => {
      const all: [K, Value][] = []
      for await (const row of rowsOf(scope, plan)) all.push(row as [K, Value])
      return all
    })
  }

  /** How many rows there are. Values are decoded only when a step has to see them. */
  count(): Promise<number> {
    return this.#run(countOf)
  }

  /** What a run would scan and hold in memory, with the indexes as they are now. It reads no record. */
  explain(): Promise<QueryPlan> {
    return this.#run((_, plan) => describePlan(plan))
  }

  /** Takes its snapshot at the first row, and lets go of it when the loop ends, however it ends. */
  async *[Symbol.asyncIterator](): AsyncIterableIterator<[K, Value]> {
    const { session, close } = await openSnapshot(this.#scope.session)
    const scope = this.#scope.on(session)
    try {
      yield* rowsOf(scope, await planOf(scope, this.#steps)) as AsyncIterable<[K, Value]>
    } finally {
      close()
    }
  }

  async #run<T>(body: (scope: Scope, plan: Plan) => T | Promise<T>): Promise<T> {
    const { session, close } = await openSnapshot(this.#scope.session)
    const scope = this.#scope.on(session)
    try {
      return await body(scope, await planOf(scope, this.#steps))
    } finally {
      close()
    }
  }

  #with(step: Step): Query<Value, K> {
    return new Query(this.#scope, [...this.#steps, step])
  }
}
