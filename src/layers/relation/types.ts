import type { CodecOption, Key, StandardSchema, Store, StoreOptions } from '../../db/index.js'

/** Any store, or an `under` view of one. */
export type AnyStore = Pick<Store, 'name' | 'prefix' | 'database'>

/** The type of a store's keys. */
export type StoreKey<S> = S extends Store<infer _Value, infer K, infer _Input> ? K : Key
/** The type of a store's values. */
export type StoreValue<S> = S extends Store<infer Value, infer _K, infer _Input> ? Value : unknown
/** The type that a store's writes take. */
export type StoreInput<S> = S extends Store<infer _Value, infer _K, infer Input> ? Input : unknown

/** How to open a relation. It remembers `from`, `to`, `twoWay`, its codec, compression and indexes. */
export interface RelationOptions<Payload = unknown, From = Store, To = Store, Input = Payload> extends Pick<
  StoreOptions<NonNullable<Payload>>,
  'compression' | 'version' | 'upgrade' | 'downgrade' | 'onProgress' | 'mustExist' | 'mustNotExist'
> {
  /** The store of the sources. An edge then needs its source record, and goes when that goes. */
  from?: From
  /** The store of the targets. An edge then needs its target record, and goes when that goes. */
  to?: To
  /** Every write applies to both directions. `from` and `to` must be the same, or both left out. */
  twoWay?: boolean
  /** How payloads become bytes. By default `'msgpack'`. */
  codec?: CodecOption<NonNullable<Payload>>
  /** Checks each payload, and is given `undefined` for an edge without one. Its output is what is stored. */
  schema?: StandardSchema<Input, Payload>
  /** Indexes over payloads, as on a store. An edge without a payload is in none. */
  indexes?: NoInfer<StoreOptions<NonNullable<Payload>>['indexes']>
  /** An edge's time to live in milliseconds, unless a write gives another. */
  ttl?: number
}

/** The two ends of an edge. */
export interface Pair<FromKey = Key, ToKey = Key> {
  /** The key that it leaves: its source. */
  from: FromKey
  /** The key that it arrives at: its target. */
  to: ToKey
}

/** A link from one key to another. `payload` is `undefined` when none was given. */
export interface Edge<Payload = unknown, FromKey = Key, ToKey = Key> extends Pair<FromKey, ToKey> {
  /** The data that was stored with the edge. */
  payload: Payload
}

/** A `payload` field, which may be left out if its type allows `undefined`. */
export type WithPayload<Payload> = undefined extends Payload ? { payload?: Payload } : { payload: Payload }

/** A payload argument, which may be left out if its type allows `undefined`, and options after it. */
export type PayloadArguments<Payload, Options> = undefined extends Payload
  ? [payload?: Payload, options?: Options]
  : [payload: Payload, options?: Options]

/** Options of a relation's scans. */
export interface EdgeScanOptions {
  /** From the last row to the first. */
  reverse?: boolean
  /** At most this many rows. */
  limit?: number
  /** Stops the scan with `ABORTED`. */
  signal?: AbortSignal
}

/** Options of `walk`. */
export interface WalkOptions extends Omit<EdgeScanOptions, 'reverse'> {
  /** The most edges to follow from the start. By default there is no limit. */
  depth?: number
}

/** A node that `walk` reached. */
export interface Step<K = Key> {
  /** The node's key. Each node is given once, however many paths lead to it. */
  key: K
  /** The fewest edges between the start and this node. */
  depth: number
  /** The node before it on a shortest path. */
  parent: K
}
