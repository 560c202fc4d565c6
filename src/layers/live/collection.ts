import { callable, checkArgument } from '../../util/options.js'
import type { Listeners } from './listeners.js'
import type { LiveChange } from './types.js'

/** What sets, views and child sets have in common. */
export abstract class Collection<T extends object> implements AsyncIterable<T> {
  readonly #listeners: () => Listeners

  /** @internal */
  constructor(listeners: () => Listeners) {
    this.#listeners = listeners
  }

  /** Loads the objects one at a time. */
  abstract [Symbol.asyncIterator](): AsyncGenerator<T, void>

  /** Loads every object. */
  async toArray(): Promise<T[]> {
    const all: T[] = []
    for await (const object of this) all.push(object)
    return all
  }

  /** The first object that `predicate` accepts. Nothing after it is loaded. */
  async find(predicate: (object: T) => unknown): Promise<T | undefined> {
    checkArgument('the predicate of find', predicate, callable)
    for await (const object of this) if (await predicate(object)) return object
    return undefined
  }

  /** Listens for objects that come or go, and gives a function that stops it. */
  on(event: 'add' | 'remove', listener: (object: T) => unknown): () => void
  /** Listens for changes at any depth of any object, and gives a function that stops it. */
  on(event: 'update', listener: (object: T, change: LiveChange) => unknown): () => void
  on(event: string, listener: unknown): () => void {
    return this.#listeners().on(event, listener)
  }
}
