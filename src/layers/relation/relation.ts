import {
  encodeKey,
  type Key,
  type Store,
  type Transaction,
  type TtlOptions,
  type UpgradeOptions,
} from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { CairnError } from '../../util/errors.js'
import { boolean, checkArgument, invalidOption, limit, type Rules, signal } from '../../util/options.js'
import { storeRule } from '../../util/rules.js'
import { deleteDeep } from './delete-deep.js'
import type { Edges } from './edges.js'
import { isSameLocation, readRecords } from './ends.js'
import { withLimitAndSignal, type Lazy, mapRows } from './lazy.js'
import { EdgeIndex } from './lookup.js'
import * as scans from './scans.js'
import type {
  AnyStore,
  Edge,
  EdgeScanOptions,
  StoreInput,
  StoreKey,
  Pair,
  PayloadArguments,
  Step,
  StoreValue,
  WalkOptions,
  WithPayload,
} from './types.js'
import { type EdgeChange, type EdgeWatcher, type EdgeWatchOptions, watch } from './watch.js'
import * as writes from './writes.js'

const scanRules: Rules<EdgeScanOptions> = { reverse: boolean, limit, signal }
const walkRules: Rules<WalkOptions> = { depth: limit, limit, signal }

/**
 * Edges from keys of the store type `From` to keys of `To`, at most one for each pair.
 * `Input` is the payload that a write takes, where a schema makes that differ from `Payload`.
 *
 * Every write is atomic, and a method that returns a promise rejects and never throws.
 * In a two-way relation each link is two edges, which are written together and counted apart.
 */
export class Relation<Payload = unknown, From = Store, To = Store, Input = Payload> {
  readonly #edges: Edges

  /** @internal */
  constructor(edges: Edges) {
    this.#edges = edges
  }

  /** The name that it was opened by. */
  get name(): string {
    return this.#edges.store.name
  }

  /** Whether every write applies to both directions. */
  get twoWay(): boolean {
    return this.#edges.definition.twoWay
  }

  /** The same relation inside `tx`. */
  in(tx: Transaction): Relation<Payload, From, To, Input> {
    return new Relation(this.#edges.in(tx))
  }

  /** The same edges with their ends swapped. Nothing is copied, and writes to either show in both. */
  invert(): Relation<Payload, To, From, Input> {
    return new Relation(this.#edges.invert())
  }

  /** Moves the relation to this handle's `version` and rewrites its older payloads, as `store.upgradeAll` does. */
  upgradeAll(options?: UpgradeOptions): Promise<number> {
    return this.#edges.store.upgradeAll(options)
  }

  /** Adds an edge, or overwrites its payload and TTL. A record that the `from` or `to` store lacks is `NOT_FOUND`. */
  async add(
    from: StoreKey<From>,
    to: StoreKey<To>,
    ...rest: PayloadArguments<Input, TtlOptions>
  ): Promise<void> {
    return writes.add(
      this.#edges,
      [writes.rowOf(this.#edges, from, to, rest[0])],
      writes.ttlOptionsOf('add', rest[1]),
    )
  }

  /** Adds every edge, or none of them. */
  async addMany(
    edges: Iterable<Pair<StoreKey<From>, StoreKey<To>> & WithPayload<Input>>,
    options?: TtlOptions,
  ): Promise<void> {
    return writes.add(
      this.#edges,
      writes.rowsOf(this.#edges, 'addMany', edges),
      writes.ttlOptionsOf('addMany', options),
    )
  }

  /** Inserts `values` into the `to` store, links `from` to each, and gives their keys. `ttl` is for the edges. */
  async addNew(
    from: StoreKey<From>,
    values: Iterable<StoreInput<To>>,
    ...rest: PayloadArguments<Input, TtlOptions>
  ): Promise<StoreKey<To>[]> {
    const options = writes.ttlOptionsOf('addNew', rest[1])
    return writes.addNew(this.#edges, from, values, rest[0], options) as Promise<StoreKey<To>[]>
  }

  /**
   * Makes `targets` the only targets of `from`. A bare key leaves an edge that exists as it is;
   * `{ to, payload }` is written like `add`.
   */
  async replace(
    from: StoreKey<From>,
    targets: Iterable<
      (undefined extends Input ? StoreKey<To> : never) | ({ to: StoreKey<To> } & WithPayload<Input>)
    >,
    options?: TtlOptions,
  ): Promise<void> {
    return writes.replace(this.#edges, from, targets, writes.ttlOptionsOf('replace', options))
  }

  /** Removes an edge, and says whether it was there. */
  async remove(from: StoreKey<From>, to: StoreKey<To>): Promise<boolean> {
    return (await writes.remove(this.#edges, [writes.rowOf(this.#edges, from, to, undefined)])) > 0
  }

  /** Removes these edges, and gives how many there were. */
  async removeMany(edges: Iterable<Pair<StoreKey<From>, StoreKey<To>>>): Promise<number> {
    return writes.remove(this.#edges, writes.rowsOf(this.#edges, 'removeMany', edges))
  }

  /** Removes every edge that leaves `from`. */
  async removeFrom(from: StoreKey<From>): Promise<void> {
    return writes.removeFrom(this.#edges, encodeKey(from))
  }

  /** Removes every edge that arrives at `to`. */
  removeTo(to: StoreKey<To>): Promise<void> {
    return this.invert().removeFrom(to)
  }

  /** Removes every edge, instantly at any size. The records stay. */
  async removeAll(...none: []): Promise<void> {
    if (none.length > 0)
      throw invalidOption("removeAll takes no argument; for one node's edges, use removeFrom and removeTo")
    return this.#edges.blindWrite((store) => store.clear())
  }

  /** The function `deleteDeep`, inside this relation's transaction if it has one. It follows every relation. */
  async deleteDeep<S extends AnyStore>(store: S, key: StoreKey<S>): Promise<number> {
    const { inTransaction, owner } = this.#edges
    checkArgument('the first argument of deleteDeep', store, storeRule)
    const own = store as AnyStore as Store
    return deleteDeep(inTransaction ? own.in(owner as Transaction) : own, key)
  }

  /** The edge, or `undefined` when there is none. */
  async get(
    from: StoreKey<From>,
    to: StoreKey<To>,
  ): Promise<Edge<Payload, StoreKey<From>, StoreKey<To>> | undefined> {
    const key = this.#edges.orient(encodeKey(from), encodeKey(to))
    const stored = await this.#edges.store.get(key)
    if (stored === undefined) return undefined
    return this.#edges.edgeOf([key, stored]) as Edge<Payload, StoreKey<From>, StoreKey<To>>
  }

  /** Whether there is an edge. Its payload is not decoded. */
  async has(from: StoreKey<From>, to: StoreKey<To>): Promise<boolean> {
    return this.#edges.store.has(this.#edges.orient(encodeKey(from), encodeKey(to)))
  }

  /** The keys that `from` points at, in key order. */
  async targets(from: StoreKey<From>): Promise<StoreKey<To>[]> {
    return this.#edges.targets(encodeKey(from)) as Promise<StoreKey<To>[]>
  }

  /** The keys that point at `to`, in key order. */
  sources(to: StoreKey<To>): Promise<StoreKey<From>[]> {
    return this.invert().targets(to)
  }

  /** The records that `from` points at, as `[key, value]` pairs from one snapshot. It needs a `to` store. */
  async targetRecords(from: StoreKey<From>): Promise<[StoreKey<To>, StoreValue<To>][]> {
    return readRecords(this.#edges, encodeKey(from)) as Promise<[StoreKey<To>, StoreValue<To>][]>
  }

  /** The records that point at `to`, as `[key, value]` pairs from one snapshot. It needs a `from` store. */
  sourceRecords(to: StoreKey<To>): Promise<[StoreKey<From>, StoreValue<From>][]> {
    return this.invert().targetRecords(to)
  }

  /** The number of edges. */
  async count(...none: []): Promise<number> {
    if (none.length > 0)
      throw invalidOption("count takes no argument; for one node's edges, use countFrom or countTo")
    return this.#edges.store.count()
  }

  /** The number of edges that leave `from`. */
  async countFrom(from: StoreKey<From>): Promise<number> {
    return this.#edges.count(encodeKey(from))
  }

  /** The number of edges that arrive at `to`. */
  countTo(to: StoreKey<To>): Promise<number> {
    return this.invert().countFrom(to)
  }

  /** A lazy scan of the edges that leave `from`, by target. */
  outgoing(
    from: StoreKey<From>,
    options?: EdgeScanOptions,
  ): Lazy<Edge<Payload, StoreKey<From>, StoreKey<To>>> {
    return this.#scan('outgoing', this.#edges, encodeKey(from), options)
  }

  /** A lazy scan of the edges that arrive at `to`, by source. */
  incoming(to: StoreKey<To>, options?: EdgeScanOptions): Lazy<Edge<Payload, StoreKey<From>, StoreKey<To>>> {
    return this.#scan('incoming', this.#edges.invert(), encodeKey(to), options)
  }

  /** A lazy scan of every edge, by source and then by target. */
  edges(options?: EdgeScanOptions): Lazy<Edge<Payload, StoreKey<From>, StoreKey<To>>> {
    return this.#scan('edges', this.#edges, undefined, options)
  }

  /** A lazy scan of the keys that have a target, once each. It skips over their edges. */
  sourceKeys(options?: EdgeScanOptions): Lazy<StoreKey<From>> {
    return distinct('sourceKeys', this.#edges, options) as Lazy<StoreKey<From>>
  }

  /** A lazy scan of the keys that have a source, once each. It skips over their edges. */
  targetKeys(options?: EdgeScanOptions): Lazy<StoreKey<To>> {
    return distinct('targetKeys', this.#edges.invert(), options) as Lazy<StoreKey<To>>
  }

  /** A lazy scan of each source with its targets. `limit` and `reverse` apply to the groups. */
  groups(options?: EdgeScanOptions): Lazy<[from: StoreKey<From>, targets: StoreKey<To>[]]> {
    const given = checkedOptions('groups', options, scanRules)
    return withLimitAndSignal(() => scans.groups(this.#edges, given), given) as Lazy<
      [StoreKey<From>, StoreKey<To>[]]
    >
  }

  /** Finds edges by one of the `indexes` on their payloads. */
  by(index: string): EdgeIndex<Edge<Payload, StoreKey<From>, StoreKey<To>>> {
    return new EdgeIndex(this.#edges, index)
  }

  /**
   * A lazy breadth-first walk on one snapshot. It gives each node that `start` leads to once, nearest first,
   * and never `start` itself. To walk against the edges, call it on `invert()`.
   */
  walk(start: StoreKey<From>, options?: WalkOptions): Lazy<Step<StoreKey<To>>> {
    const given = checkedOptions('walk', options, walkRules)
    const { from, to } = this.#edges.definition
    if (from && to && !isSameLocation(from, to))
      throw new CairnError(
        'INVALID_OPTION',
        `${JSON.stringify(this.name)} leads to another store, so it has no paths; use targets`,
        { store: this.name },
      )
    const node = encodeKey(start)
    const steps = (): AsyncIterable<Step> => this.#edges.onSnapshot((edges) => scans.walk(edges, node, given))
    return withLimitAndSignal(steps, given) as Lazy<Step<StoreKey<To>>>
  }

  /** Committed changes to edges from now on, by any writer: to all, or to those with this `from` or `to`. */
  watch(
    options?: EdgeWatchOptions<StoreKey<From>, StoreKey<To>>,
  ): EdgeWatcher<EdgeChange<Payload, StoreKey<From>, StoreKey<To>>> {
    return watch(this.#edges, options) as EdgeWatcher<EdgeChange<Payload, StoreKey<From>, StoreKey<To>>>
  }

  #scan<Row>(call: string, side: Edges, node: Uint8Array | undefined, options?: EdgeScanOptions): Lazy<Row> {
    const given = checkedOptions(call, options, scanRules)
    return mapRows(side.entries(node, given), (entry) => this.#edges.edgeOf(entry) as Row)
  }
}

function distinct(call: string, side: Edges, options: EdgeScanOptions | undefined): Lazy<Key> {
  const given = checkedOptions(call, options, scanRules)
  return withLimitAndSignal(() => side.onSnapshot((edges) => scans.distinctSources(edges, given)), given)
}
