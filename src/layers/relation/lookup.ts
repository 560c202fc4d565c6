import type { IndexRange, IndexValue, LookupOptions } from '../../db/index.js'
import type { Edges } from './edges.js'
import { type Lazy, mapRows } from './lazy.js'
import type { Edge } from './types.js'

/** Finds edges by an index on their payloads, in the order of its values. */
export class EdgeIndex<Found = Edge> {
  readonly #edges: Edges
  readonly #name: string

  /** @internal */
  constructor(edges: Edges, name: string) {
    this.#edges = edges
    this.#name = name
  }

  /** The first edge with this index value, or `undefined`. */
  async get(value: IndexValue): Promise<Found | undefined> {
    // As a bound, `undefined` would mean every edge; the index refuses it as a value.
    if (value === undefined) await this.#edges.store.by(this.#name).get(value)
    return (await this.edges({ eq: value, limit: 1 }).toArray())[0]
  }

  /** A lazy scan of the edges in a range of index values, or with `{ eq }`. */
  edges(options?: LookupOptions): Lazy<Found> {
    const edges = this.#edges
    return mapRows(edges.store.by(this.#name).entries(options), (entry) => edges.edgeOf(entry) as Found)
  }

  /** The number of rows that `edges` would give. */
  count(range?: IndexRange): Promise<number> {
    return this.#edges.store.by(this.#name).count(range)
  }
}
