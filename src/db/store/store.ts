import { type Key, type KeyPart, type KeyRange, partsOf, settleKey } from '../../encoding/key/index.js'
import * as ops from '../../native/ops.js'
import { expectedVersion, type WriteConditions } from '../../native/ops.js'
import { asBoolean } from '../../native/port.js'
import { Presence, Ttl } from '../../native/protocol.js'
import { isTurnDue, nextTurn, paced } from '../../util/event-loop.js'
import {
  callable,
  checkArgument,
  checkIterable,
  checkOptions,
  invalidOption,
  type Rules,
} from '../../util/options.js'
import type { Feed } from '../changes/feed.js'
import type { Change, WatchOptions } from '../changes/types.js'
import { watch } from '../changes/watch.js'
import type { Database } from '../database.js'
import { checkIndexName } from '../indexes/declared.js'
import { Index } from '../indexes/lookup.js'
import type { IndexDescription } from '../indexes/types.js'
import { Query } from '../query/query.js'
import { Cursor } from '../scan/cursor.js'
import { planScan, type ScanOptions, Shape } from '../scan/plan.js'
import { Scan } from '../scan/scan.js'
import { transact, type TransactionOptions } from '../transaction/run.js'
import type { Transaction } from '../transaction/transaction.js'
import { fireGet, fireGetSync } from '../triggers/reads.js'
import type { BeforeEvent, TriggerEvent, TriggerOp, TriggerOptions } from '../triggers/types.js'
import type { UpgradeOptions } from '../versions/types.js'
import { upgradeAll } from '../versions/upgrade-all.js'
import { batch, deleteMany, putMany } from './batch.js'
import { clearInBatches, type ClearInBatchesOptions } from './clear-in-batches.js'
import { conditionsOf, deleteRules, insertRules, putRules, ttlRules } from './conditions.js'
import { describe } from './description.js'
import { getMany } from './get-many.js'
import type { Scope } from './scope.js'
import { submit, submitOne } from './submit.js'
import type { BatchOperation, DeleteOptions, Entry, InsertOptions, PutOptions, TtlOptions } from './types.js'
import * as writes from './writes.js'

/**
 * Values by key, in key order. `Input` is what a write takes, where a schema makes that differ from `Value`.
 *
 * A method that returns a promise rejects and never throws. Keys and values are copied at the call.
 * One thread's writes to a key apply in call order, and a read that starts after a write resolved sees it.
 */
export class Store<Value = unknown, K extends Key = Key, Input = Value> {
  readonly #scope: Scope

  /** @internal */
  constructor(scope: Scope) {
    this.#scope = scope
  }

  /** The name that it was opened by. */
  get name(): string {
    return this.#scope.table.name
  }

  /** The database handle that it was opened on. */
  get database(): Database {
    return this.#scope.session.connection.database
  }

  /** The parts that `under` has put before its keys. */
  get prefix(): KeyPart[] {
    return partsOf(this.#scope.prefix)
  }

  /** The same store inside `tx`. */
  in(tx: Transaction): Store<Value, K, Input> {
    return new Store(this.#scope.in(tx))
  }

  /** The records whose keys start with `parts`. The view's keys leave those parts out. */
  under<Rest extends Key = Key>(...parts: KeyPart[]): Store<Value, Rest, Input> {
    return new Store(this.#scope.under(parts))
  }

  /** The value, or `undefined` when there is none. */
  async get(key: K): Promise<Value | undefined> {
    if (this.#scope.table.triggers.onGet) return this.#getWithTriggers(key)
    return paced(this.#scope.get(key)) as Value | undefined
  }

  /** Like `get`, without a promise. */
  getSync(key: K): Value | undefined {
    const value = this.#scope.getSync(key)
    if (this.#scope.table.triggers.onGet) fireGetSync(this.#scope, key, value)
    return value as Value | undefined
  }

  /** Like `get`, but a missing key is `NOT_FOUND`. */
  async getOrThrow(key: K): Promise<Value> {
    const value = await this.get(key)
    if (value === undefined) throw this.#scope.notFound(key)
    return value
  }

  /** The values of `keys`, in their order, from one snapshot. */
  async getMany(keys: Iterable<K>): Promise<(Value | undefined)[]> {
    checkIterable('getMany', 'keys', keys)
    const all = [...keys]
    if (!this.#scope.table.triggers.onGet) return paced(getMany(this.#scope, all)) as (Value | undefined)[]
    const values = await getMany(this.#scope, all)
    for (const [at, value] of values.entries()) {
      await fireGet(this.#scope, all[at], value)
      if (isTurnDue()) await nextTurn()
    }
    return values as (Value | undefined)[]
  }

  /** The value with its version and expiry, or `undefined` when there is none. */
  async getEntry(key: K): Promise<Entry<Value, K> | undefined> {
    const entry = await paced(this.#scope.getEntry(key))
    if (this.#scope.table.triggers.onGet) await fireGet(this.#scope, key, entry?.value)
    return entry as Entry<Value, K> | undefined
  }

  /** Whether there is a record. Its value is not decoded. */
  async has(key: K): Promise<boolean> {
    return paced(this.#scope.has(key))
  }

  /** Like `has`, without a promise. */
  hasSync(key: K): boolean {
    return this.#scope.hasSync(key)
  }

  /** The number of records in `range`. Counting a whole store does not scan it. */
  async count(range?: KeyRange<K>): Promise<number> {
    return paced(this.#scope.count(range))
  }

  /** Stores `value`, with a new expiry or none. Resolves once the write is committed. */
  put(key: K, value: Input, options?: PutOptions): Promise<void> {
    // Not `async`, which would cost the hottest write a second promise.
    try {
      return writes.put(this.#scope, key, value, this.#conditions('put', options, putRules))
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** Stores every entry, or none of them. */
  async putMany(entries: Iterable<readonly [K, Input]>, options?: TtlOptions): Promise<void> {
    const conditions = this.#conditions('putMany', options, ttlRules)
    checkIterable('putMany', '[key, value] pairs', entries)
    return putMany(this.#scope, entries, conditions)
  }

  /**
   * Stores a new record and gives its key. That is the store's `key`, which must be free (else `KEY_EXISTS`),
   * or without that option a new string that sorts after those generated before and is never used again.
   */
  async insert(value: Input, options?: InsertOptions): Promise<K> {
    const conditions = { ...this.#conditions('insert', options, insertRules), presence: Presence.Forbidden }
    return writes.putKeyed(this.#scope, value, conditions) as Promise<K>
  }

  /** Like `put`, under the key that the store's `key` option finds in the value. Gives that key. */
  async save(value: Input, options?: PutOptions): Promise<K> {
    const conditions = this.#conditions('save', options, putRules)
    if (!this.#scope.table.keyOf)
      throw invalidOption('save needs a store that was opened with the key option; use put or insert')
    return writes.putKeyed(this.#scope, value, conditions) as Promise<K>
  }

  /** Overwrites a record and keeps its expiry. A missing key is `NOT_FOUND`. */
  async replace(key: K, value: Input): Promise<void> {
    this.#scope.session.check()
    return writes.put(this.#scope, key, value, writes.REPLACING)
  }

  /**
   * Atomically replaces a value with what `change` makes of it, keeps its expiry, and gives the new value.
   * `change` runs again if the record changed meanwhile. A missing key is `NOT_FOUND`, and a change to the
   * field that the store's `key` option names is `INVALID_VALUE`.
   */
  async update(key: K, change: (value: Value) => Input | PromiseLike<Input>): Promise<Value> {
    this.#scope.session.check()
    checkArgument('the second argument of update', change, callable)
    return writes.update(this.#scope, key, change as (value: unknown) => unknown) as Promise<Value>
  }

  /** Removes a record, and says whether it was there. */
  async delete(key: K, options?: DeleteOptions): Promise<boolean> {
    this.#scope.session.check()
    checkOptions('delete', options, deleteRules)
    const presence = options?.mustExist ? Presence.Required : Presence.Any
    return writes.remove(this.#scope, key, presence, expectedVersion(options?.ifVersion))
  }

  /** Removes the records of `keys` atomically, and gives how many there were. */
  async deleteMany(keys: Iterable<K>): Promise<number> {
    checkIterable('deleteMany', 'keys', keys)
    this.#scope.session.check()
    return deleteMany(this.#scope, keys)
  }

  /** Applies puts and deletes in order, all or none, in one commit. Outside a transaction it never conflicts. */
  async batch(operations: Iterable<BatchOperation<Input, K>>): Promise<void> {
    checkIterable('batch', 'operations', operations)
    this.#scope.session.check()
    return batch(this.#scope, operations)
  }

  /** Removes the records of `range` atomically. Clearing a whole store is instant at any size. */
  async clear(range?: KeyRange<K>): Promise<void> {
    this.#scope.session.check()
    return writes.clear(this.#scope, range)
  }

  /**
   * Removes the records of a range in many small commits, between which other writers go on, and gives how many it
   * removed. It is not atomic: if it is stopped, call it again for the rest.
   */
  clearInBatches(options?: ClearInBatchesOptions<K>): Promise<number> {
    return clearInBatches(this.#scope, options)
  }

  /** Lets a record live for `ttl` milliseconds from now, or with `null` for ever. Says whether it was there. */
  async expire(key: K, ttl: number | null): Promise<boolean> {
    const scope = this.#scope
    scope.session.check()
    checkArgument('the ttl of expire', ttl, ttlRules.ttl)
    const settled = settleKey(key)
    return submitOne(
      scope,
      settled,
      ops.expire(scope.session.beginWrite(), scope, settled, ttl ?? Ttl.Endless),
      asBoolean,
    )
  }

  /** A lazy scan of `[key, value]` pairs. */
  entries(options?: ScanOptions<K>): Scan<[K, Value]> {
    return new Scan(planScan(this.#scope, 'entries', Shape.Pair, options))
  }

  /** A lazy scan of keys. No value is decoded. */
  keys(options?: ScanOptions<K>): Scan<K> {
    return new Scan(planScan(this.#scope, 'keys', Shape.Key, options))
  }

  /** A lazy scan of values. */
  values(options?: ScanOptions<K>): Scan<Value> {
    return new Scan(planScan(this.#scope, 'values', Shape.Value, options))
  }

  /** A scan that you step and move yourself, on a snapshot taken now. Close it when you are done. */
  cursor(options?: ScanOptions<K>): Cursor<Value, K> {
    return new Cursor(planScan(this.#scope, 'cursor', Shape.Pair, options))
  }

  /** A lazy scan of records with their versions and expiries. */
  records(options?: ScanOptions<K>): Scan<Entry<Value, K>> {
    return new Scan(planScan(this.#scope, 'records', Shape.Entry, options))
  }

  /** The records in the order of one of the store's indexes. */
  by(index: string): Index<Value, K> {
    return new Index(this.#scope, index)
  }

  /** The indexes that the store has, whether or not this handle declared them. */
  async indexes(): Promise<IndexDescription[]> {
    this.#scope.session.check()
    return describe(await this.#scope.table.refresh(this.#scope.session)).indexes
  }

  /** Removes an index, instantly at any size, and says whether there was one. */
  async dropIndex(name: string): Promise<boolean> {
    const scope = this.#scope
    scope.session.check()
    checkIndexName(name)
    const rememberDrop = { store: this.name, index: name, by: scope.session.connection.id }
    const message = ops.naming(scope.session.beginWrite(), { rememberDrop })
    return submit(scope, ops.alter(message, scope.id, { dropIndex: name }), asBoolean, () => undefined)
  }

  /**
   * Moves the whole store to this handle's `version`, which refuses older code from then on, and rewrites the older
   * records in batches beside other writers. Gives how many it found. A call that was cut short is resumed by the next.
   * Every record is tried before the store moves, so a step that throws is `UPGRADE_FAILED` and changes nothing.
   */
  async upgradeAll(options?: UpgradeOptions): Promise<number> {
    return upgradeAll(this.#scope, options)
  }

  /** Starts a query. Each run of it reads one snapshot, through an index when one fits. */
  query(): Query<Value, K> {
    return new Query(this.#scope)
  }

  /**
   * Runs `handler` before each `op`. For a write it runs inside the write's transaction, so it may write
   * through `tx`, may run again, and vetoes by throwing. Gives a function that removes the trigger.
   */
  before<Op extends TriggerOp>(
    op: Op | readonly Op[],
    handler: (event: BeforeEvent<Value, K, Op>) => unknown,
    options?: TriggerOptions,
  ): () => void {
    return this.#scope.table.triggers.add(this.#scope, 'before', op, handler, options)
  }

  /**
   * Runs `handler` once after each `op` has been committed through this database handle. What it throws goes to
   * `onError` and undoes nothing. Gives a function that removes the trigger.
   */
  after<Op extends TriggerOp>(
    op: Op | readonly Op[],
    handler: (event: TriggerEvent<Value, K, Op>) => unknown,
    options?: TriggerOptions,
  ): () => void {
    return this.#scope.table.triggers.add(this.#scope, 'after', op, handler, options)
  }

  /** Removes the trigger that was added with this `id`, and says whether there was one. */
  removeTrigger(id: string): boolean {
    return this.#scope.table.triggers.remove(id)
  }

  /** The changes that any writer commits to a key or range, from this call on. */
  watch(options?: WatchOptions<K>): Feed<Change<Value, K>> {
    return watch(this.#scope, options) as Feed<Change<Value, K>>
  }

  /**
   * Runs `body` atomically: in a savepoint if this store is inside a transaction, and else in a new transaction
   * that sees this thread's earlier puts and deletes, awaited or not.
   */
  async transaction<T>(
    body: (tx: Transaction) => T | PromiseLike<T>,
    options?: TransactionOptions,
  ): Promise<T> {
    const { session } = this.#scope
    const behind = session === session.connection && session.connection.pendingWrites()
    if (behind) await behind
    return transact(session, false, body, options)
  }

  /** Runs `body` on one snapshot: this store's transaction if it is inside one, and else a new read-only one. */
  view<T>(body: (tx: Transaction) => T | PromiseLike<T>, options?: TransactionOptions): Promise<T> {
    return transact(this.#scope.session, true, body, options)
  }

  /** @internal */
  static scopeOf(store: unknown): Scope | undefined {
    return typeof store === 'object' && store !== null && #scope in store ? store.#scope : undefined
  }

  async #getWithTriggers(key: K): Promise<Value | undefined> {
    const value = await paced(this.#scope.get(key))
    await fireGet(this.#scope, key, value)
    return value as Value | undefined
  }

  #conditions<Options extends PutOptions>(
    call: string,
    options: Options | undefined,
    rules: Rules<Options>,
  ): WriteConditions {
    this.#scope.session.check()
    return conditionsOf(call, options, rules, this.#scope.table.ttl)
  }
}
