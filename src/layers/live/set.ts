import type { FieldAt, FieldPath, Key, Operands, Operator } from '../../db/index.js'
import { hasCode } from '../../util/errors.js'
import { currentBatch } from './batch.js'
import { Collection } from './collection.js'
import { create } from './create.js'
import type { LiveRecord } from './record.js'
import type { Registry } from './registry.js'
import { LiveView } from './view.js'

/** A store's records as objects that store themselves. One key gives one object. */
export class LiveSet<T extends object = object, K extends Key = Key, New = T, Value = T>
  extends Collection<T>
  implements AsyncDisposable
{
  readonly #registry: Registry

  /** @internal */
  constructor(registry: Registry) {
    super(() => registry.listeners)
    this.#registry = registry
  }

  /** @internal */
  static registryOf(set: unknown): Registry | undefined {
    return typeof set === 'object' && set !== null && #registry in set ? set.#registry : undefined
  }

  /** Stores a copy of `value` and gives its live object. A key that is taken is `KEY_EXISTS`. */
  async add(value: New): Promise<T> {
    return (await create(this.#registry, value)).object as T
  }

  /** The key's object, brought up to date, or `undefined`. */
  async get(key: K): Promise<T | undefined> {
    const record = await this.#registry.load(key, true)
    return record.exists ? (record.object as T) : undefined
  }

  /** The key's object, made from `initial` and the defaults if there is none. Callers that race get the same one. */
  async getOrCreate(key: K, initial?: Partial<New>): Promise<T> {
    const found = await this.get(key)
    if (found) return found
    try {
      return (await create(this.#registry, initial ?? {}, key)).object as T
    } catch (error) {
      const winner = hasCode(error, 'KEY_EXISTS') && (await this.get(key))
      if (winner) return winner
      throw error
    }
  }

  /** Whether the object, or one with this key, is in the set. Loads nothing. */
  async has(object: T | K): Promise<boolean> {
    const registry = this.#registry
    registry.checkOpen()
    const [key, batch] = [registry.keyOf(object), currentBatch()]
    return (batch && registry.peek(key)?.staged.get(batch)) ?? registry.store.has(key)
  }

  /** Deletes the record and gives whether it was there. The object can still be read, but not changed. */
  async remove(object: T | K): Promise<boolean> {
    const registry = this.#registry
    registry.checkOpen()
    const [key, batch] = [registry.keyOf(object), currentBatch()]
    if (batch) {
      const record = await registry.load(key)
      if (!record.exists) return false
      if (!batch.isOpen) return this.remove(object)
      record.stage(batch, undefined, (store) => store.delete(record.key))
      return true
    }
    const record = registry.hasListeners ? await registry.load(key) : registry.peek(key)
    const removed = await registry.store.delete(key)
    await record?.read().catch((error: unknown) => hasCode(error, 'CLOSED') || registry.report(error))
    return removed
  }

  /** Counts the objects without loading them. */
  async size(): Promise<number> {
    const { store } = this.#registry
    this.#registry.checkOpen()
    let size = await store.count()
    for (const record of this.#staged()) size += Number(record.exists) - Number(await store.has(record.key))
    return size
  }

  /** The key of one of this set's objects. */
  keyOf(object: T): K {
    return this.#registry.keyOf(object) as K
  }

  /** A live view of the objects that meet a condition, which is written as in a query. */
  where<Path extends FieldPath<Value>, Op extends Operator>(
    path: Path,
    operator: Op,
    operand: Operands<FieldAt<Value, Path>>[Op],
  ): LiveView<T, Value> {
    return new LiveView<T, Value>(this.#registry, this.#registry.store.query()).where(path, operator, operand)
  }

  /** Stops watching, and waits for the writes under way. Its objects can then be read, but not changed. */
  async close(): Promise<void> {
    const { closing, unsaved, observed } = this.#registry
    closing.abort()
    observed.clear()
    await Promise.all([...unsaved].map((record) => record.prepare()))
  }

  /** Like `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  /** Loads the objects one at a time, in key order. Those that the running batch added come last. */
  async *[Symbol.asyncIterator](): AsyncGenerator<T, void> {
    this.#registry.checkOpen()
    const staged = new Set(this.#staged())
    for await (const key of this.#registry.store.keys()) {
      const record = await this.#registry.load(key)
      staged.delete(record)
      if (record.exists) yield record.object as T
    }
    for (const record of staged) if (record.exists) yield record.object as T
  }

  #staged(): LiveRecord[] {
    const batch = currentBatch()
    return batch ? [...this.#registry.unsaved].filter((record) => record.staged.has(batch)) : []
  }
}
