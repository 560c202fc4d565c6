// The edge store under a relation, seen from one of its two sides. Nodes are encoded keys here.
import { type Database, decodeKey, type Key, type Store, type Transaction } from '../../db/index.js'
import { copyData } from '../../util/clone.js'
import { mapInSlices } from '../../util/event-loop.js'
import { idOfEncoded } from '../shared/key-id.js'
import type { End } from './ends.js'
import { queueOf } from './order.js'
import { fromStored } from './payload.js'
import type { Edge, EdgeScanOptions } from './types.js'

export type Node = Uint8Array
export type EdgeKey = [Node, Node]
export type EdgeStore = Store<unknown, EdgeKey>
/** A source, a target and a payload in its stored form. */
export type EdgeRow = [from: Node, to: Node, stored: unknown]

/** The relation as the catalog defines it, with the end stores that the caller passed. */
interface Definition {
  twoWay: boolean
  /** The same under all of the relation's names. */
  queue: string
  from: End | undefined
  to: End | undefined
}

const BY_TARGET = '$to'

export class Edges {
  constructor(
    readonly store: EdgeStore,
    readonly owner: Database | Transaction,
    readonly definition: Definition,
    /** Whether sources here are the stored targets. */
    readonly flipped = false,
  ) {}

  get inTransaction(): boolean {
    return this.owner !== this.store.database
  }

  in(tx: Transaction): Edges {
    return new Edges(this.store.in(tx), tx, this.definition, this.flipped)
  }

  invert(): Edges {
    const { from, to } = this.definition
    return new Edges(this.store, this.owner, { ...this.definition, from: to, to: from }, !this.flipped)
  }

  /** Turns a source and a target into a stored key, and back. */
  orient(first: Node, second: Node): EdgeKey {
    return this.flipped ? [second, first] : [first, second]
  }

  /** Every stored key that a write of this edge touches. */
  keysOf(from: Node, to: Node): EdgeKey[] {
    const key = this.orient(from, to)
    return this.definition.twoWay && Buffer.compare(from, to) !== 0 ? [key, this.orient(to, from)] : [key]
  }

  edgeOf([key, stored]: [EdgeKey, unknown]): Edge {
    const [from, to] = this.orient(...key)
    return { from: decodeKey(from), to: decodeKey(to), payload: fromStored(stored) }
  }

  /** The edges of `from`, or of every source, by source and then by target. */
  entries(from: Node | undefined, options?: EdgeScanOptions): AsyncIterable<[EdgeKey, unknown]> {
    if (this.flipped) return this.store.by(BY_TARGET).entries({ ...options, ...(from && { eq: from }) })
    return this.store.entries({ ...options, ...(from && { prefix: [from] }) })
  }

  /** Like `entries`, but no payload is decoded. */
  keys(
    from: Node | undefined,
    options?: EdgeScanOptions,
  ): AsyncIterable<EdgeKey> & {
    toArray(): Promise<EdgeKey[]>
  } {
    if (this.flipped) return this.store.by(BY_TARGET).keys({ ...options, ...(from && { eq: from }) })
    return this.store.keys({ ...options, ...(from && { prefix: [from] }) })
  }

  /** The first edges of the sources that come after `last`, skipping the remaining edges of `last`. */
  keysBeyond(last: Node, options: EdgeScanOptions): Promise<EdgeKey[]> {
    // A zero at the end makes the least byte string that is greater.
    const range = options.reverse ? { lt: last } : { gte: Buffer.concat([last, Uint8Array.of(0)]) }
    if (this.flipped)
      return this.store
        .by(BY_TARGET)
        .keys({ ...options, ...range })
        .toArray()
    const store = this.store as Store as Store<unknown, Node | EdgeKey>
    return store.keys({ ...options, ...range }).toArray() as Promise<EdgeKey[]>
  }

  sourceOf(key: EdgeKey): Node {
    return key[this.flipped ? 1 : 0]
  }

  targetOf(key: EdgeKey): Node {
    return key[this.flipped ? 0 : 1]
  }

  async targets(from: Node): Promise<Key[]> {
    return mapInSlices(await this.keys(from).toArray(), (key) => decodeKey(this.targetOf(key)))
  }

  count(from: Node): Promise<number> {
    return this.flipped ? this.store.by(BY_TARGET).count({ eq: from }) : this.store.count({ prefix: [from] })
  }

  /** Runs a generator on one snapshot, which lasts as long as the generator does. */
  async *onSnapshot<T>(read: (edges: Edges) => AsyncIterable<T>): AsyncGenerator<T> {
    if (this.inTransaction) return yield* read(this)
    const tx = await this.store.database.begin({ readOnly: true })
    try {
      yield* read(this.in(tx))
    } finally {
      await tx.discard()
    }
  }

  /** Makes one atomic write that reads nothing, in call order. `rows` are copied if the write has to wait. */
  blindWrite<T>(write: (store: EdgeStore, rows: EdgeRow[]) => Promise<T>, rows: EdgeRow[] = []): Promise<T> {
    const queue = queueOf(this.owner, this.definition.queue)
    const atOnce = this.inTransaction ? queue.savepoints === 0 : queue.isIdle
    const ownRows = atOnce ? rows : copyRows(rows)
    if (!this.inTransaction) return queue.send(() => write(this.store, ownRows))
    return atOnce ? write(this.store, ownRows) : this.#savepoint(({ store }) => write(store, ownRows))
  }

  /** Reads and rewrites the edges of `from` atomically, in call order. */
  rewrite<T>(from: Node, write: (edges: Edges) => Promise<T>): Promise<T> {
    if (this.inTransaction) return this.#savepoint(write)
    // Two sources have no edge in common, unless each edge is stored both ways.
    const node = this.definition.twoWay ? '' : idOfEncoded(from)
    return queueOf(this.owner, this.definition.queue).rewrite(this.flipped, node, () =>
      this.store.transaction((tx) => write(this.in(tx))),
    )
  }

  /**
   * Like `rewrite`, for work that writes records too. Later writes do not wait for it,
   * because it waits for the records' triggers, and those may write to this relation.
   */
  async withRecords<T>(write: (edges: Edges, tx: Transaction) => Promise<T>): Promise<T> {
    if (this.inTransaction) return this.#savepoint(write)
    await queueOf(this.owner, this.definition.queue).settled()
    return this.store.transaction((tx) => write(this.in(tx), tx))
  }

  /** Savepoints run one at a time, and a transaction waits for its savepoints before it commits. */
  async #savepoint<T>(write: (edges: Edges, tx: Transaction) => Promise<T>): Promise<T> {
    const queue = queueOf(this.owner, this.definition.queue)
    queue.savepoints++
    try {
      return await this.store.transaction((tx) => write(this.in(tx), tx))
    } finally {
      queue.savepoints--
    }
  }
}

export function copyRows(rows: EdgeRow[]): EdgeRow[] {
  return rows.map(([from, to, stored]) => [from, to, copyData(stored)])
}
