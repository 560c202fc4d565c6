import type { FieldAt, FieldPath, Key, Operands, Operator, Query, QueryPlan } from '../../db/index.js'
import { Collection } from './collection.js'
import { Listeners } from './listeners.js'
import type { LiveRecord } from './record.js'
import type { ViewFilter, Registry } from './registry.js'

/** The objects of a set that meet some conditions, as of each use. Unsaved changes count. */
export class LiveView<T extends object, Value = T> extends Collection<T> {
  readonly #registry: Registry
  readonly #query: Query
  readonly #filter: ViewFilter

  /** @internal */
  constructor(registry: Registry, query: Query) {
    const filter: ViewFilter = {
      matches: (record) => query.matches(record.object),
      listeners: new Listeners(registry.report, (used) => registry.views[used ? 'add' : 'delete'](filter)),
    }
    super(() => filter.listeners)
    this.#registry = registry
    this.#query = query
    this.#filter = filter
  }

  /** A narrower view. */
  where<Path extends FieldPath<Value>, Op extends Operator>(
    path: Path,
    operator: Op,
    operand: Operands<FieldAt<Value, Path>>[Op],
  ): LiveView<T, Value> {
    return new LiveView(this.#registry, (this.#query as Query<Value>).where(path, operator, operand) as Query)
  }

  /** Whether the object, or the one with this key, is in the view. */
  async has(object: T | Key): Promise<boolean> {
    return this.#holds(await this.#registry.load(this.#registry.keyOf(object)))
  }

  /** How many objects match. */
  async size(): Promise<number> {
    this.#registry.checkOpen()
    return this.#registry.unsaved.size === 0 ? this.#query.count() : (await this.toArray()).length
  }

  /** How the matches are found, which shows whether an index is used. */
  explain(): Promise<QueryPlan> {
    return this.#query.explain()
  }

  /** Loads the matches one at a time. Those that match only by an unsaved change come last. */
  async *[Symbol.asyncIterator](): AsyncGenerator<T, void> {
    this.#registry.checkOpen()
    const unsaved = new Set(this.#registry.unsaved)
    for await (const [key] of this.#query) {
      const record = await this.#registry.load(key)
      unsaved.delete(record)
      if (this.#holds(record)) yield record.object as T
    }
    for (const record of unsaved) if (this.#holds(record)) yield record.object as T
  }

  #holds(record: LiveRecord): boolean {
    return record.exists && this.#filter.matches(record)
  }
}
