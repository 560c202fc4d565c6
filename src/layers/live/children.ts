import type { Key } from '../../db/index.js'
import { paced } from '../../util/event-loop.js'
import { Collection } from './collection.js'
import { create } from './create.js'
import type { Link } from './link.js'
import { type LiveRecord, recordOf } from './record.js'
import { kindOf } from './values.js'

/** The record that a live object or a key names. A plain object is added to the children's set first. */
async function resolve(link: Link, given: unknown): Promise<LiveRecord> {
  const children = link.definition.target()
  link.parent.checkExists()
  if (kindOf(given) === 'object' && recordOf(given)?.object !== given) return create(children, given)
  return children.load(children.keyOf(given))
}

/** The objects of another live set that belong to one parent. An object may belong to several. */
export class ChildSet<T extends object = object, K extends Key = Key, New = T> extends Collection<T> {
  readonly #link: Link

  /** @internal */
  constructor(link: Link) {
    super(() => link.listeners)
    this.#link = link
  }

  /** Adds a live object, or makes one from a plain value and adds that. */
  async add(child: T | New): Promise<T> {
    const record = await resolve(this.#link, child)
    await this.#link.put(record, true)
    return record.object as T
  }

  /** The child with this key, or `undefined` if it is not one of this parent's. */
  async get(key: K): Promise<T | undefined> {
    return (await this.#link.get(key))?.object as T | undefined
  }

  /** Whether the object is a child of this parent. Loads nothing. */
  async has(child: T | K): Promise<boolean> {
    return this.#link.has(this.#link.definition.target().keyOf(child))
  }

  /** Removes the child from this parent, and gives whether it was there. Its record stays. */
  async remove(child: T | K): Promise<boolean> {
    const children = this.#link.definition.target()
    return this.#link.put(await children.load(children.keyOf(child)), false)
  }

  /** Counts the children without loading them. */
  size(): Promise<number> {
    return this.#link.size()
  }

  /** Lists the children first, and then loads one at a time. */
  async *[Symbol.asyncIterator](): AsyncGenerator<T, void> {
    for (const key of await this.#link.keys()) {
      const child = await paced(this.get(key as K))
      if (child) yield child
    }
  }
}

/** Points at one object of another live set, or at none. It empties when that object is removed. */
export class Reference<T extends object = object, New = T> {
  readonly #link: Link

  /** @internal */
  constructor(link: Link) {
    this.#link = link
  }

  /** Loads the object. */
  async get(): Promise<T | undefined> {
    const [key] = await this.#link.keys()
    return key === undefined ? undefined : ((await this.#link.get(key))?.object as T | undefined)
  }

  /** Points the reference at a live object, at a new object made from a plain value, or at nothing. */
  async set(target: T | New | undefined): Promise<void> {
    await this.#link.replace(target === undefined ? undefined : await resolve(this.#link, target))
  }
}
