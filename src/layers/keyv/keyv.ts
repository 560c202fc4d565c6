import { EventEmitter } from 'node:events'
import type { TtlOptions } from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { checkArgument, rule } from '../../util/options.js'
import {
  type AdapterOptions,
  adapterRules,
  checkSource,
  LazyAttachment,
  type Source,
} from '../shared/attachment.js'
import type { Write } from '../shared/writer.js'

/** Where a `KeyvCairn` keeps its entries. */
export type KeyvCairnOptions = AdapterOptions

type Slot = [namespace: string, key: string]

const time = rule('a number of milliseconds', (value) => typeof value === 'number' && !Number.isNaN(value))

/** A storage adapter for Keyv 5 and 6. Give each `Keyv` its own, since Keyv keeps its namespace here. */
export class KeyvCairn extends EventEmitter {
  /** Set by Keyv. */
  namespace?: string
  /** Keyv 5 offers `iterator()` only when `url` mentions a backend on its own list, so this names one. */
  readonly opts: Record<string, unknown> = {
    dialect: 'cairnkv',
    url: 'cairnkv, which iterates as sqlite does',
  }
  /** As on any `EventEmitter`, with the more exact type that Keyv 6 wants. */
  declare listeners: (event: string | symbol) => ((...args: unknown[]) => void)[]
  /** Likewise, with the wrappers that `once` makes. */
  declare rawListeners: (event: string | symbol) => ((...args: unknown[]) => void)[]
  readonly #attachment: LazyAttachment<Slot>
  #servesKeyv6 = false

  /** `source` is a directory or a `postgres://` URL, opened at the first use, or a database, which stays open. */
  constructor(source: Source, options?: KeyvCairnOptions) {
    super()
    const { store = 'keyv', openOptions } = checkedOptions('KeyvCairn', options, adapterRules)
    checkSource('KeyvCairn', source, { openOptions })
    this.#attachment = new LazyAttachment(source, { store, openOptions })
  }

  /**
   * For Keyv alone. Version 6 reads this when it takes an adapter and 5 never does, so reading it selects the
   * conventions of 6. The size of a number could not: a long duration looks like a moment.
   * @internal
   */
  get capabilities(): { expires: true } {
    this.#servesKeyv6 = true
    return { expires: true }
  }

  /** What Keyv stored, or `undefined`. */
  async get<Value>(key: string): Promise<Value | undefined> {
    const slot = this.#slot(key)
    return this.#attachment.use(({ store }) => store.get(slot) as Promise<Value | undefined>)
  }

  /** What Keyv stored under each key, from one snapshot. */
  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    const slots = keys.map((key) => this.#slot(key))
    return this.#attachment.use(({ store }) => store.getMany(slots) as Promise<(Value | undefined)[]>)
  }

  /** Whether the key has an entry that has not expired. */
  async has(key: string): Promise<boolean> {
    const slot = this.#slot(key)
    return this.#attachment.use(({ store }) => store.has(slot))
  }

  /** Like `has` for each key, from one snapshot. */
  async hasMany(keys: string[]): Promise<boolean[]> {
    const slots = keys.map((key) => this.#slot(key))
    return this.#attachment.use(({ store }) =>
      store.view((tx) => Promise.all(slots.map((slot) => store.in(tx).has(slot)))),
    )
  }

  /** `expiry` is a duration under Keyv 5 and a moment under Keyv 6, in milliseconds. */
  async set(key: string, value: unknown, expiry?: number): Promise<boolean> {
    await this.setMany([{ key, value, ttl: expiry, expires: expiry }])
    return true
  }

  /** Stores every entry, or none. Keyv 5 gives each a `ttl`, and Keyv 6 `expires`. */
  setMany(entries: { key: string; value: unknown; ttl?: number; expires?: number }[]): Promise<boolean[]>
  /** As Keyv 5 declares it, although it hands the answers on. */
  setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<void>
  async setMany(
    entries: { key: string; value: unknown; ttl?: number; expires?: number }[],
  ): Promise<boolean[] | void> {
    const writes = entries.map(({ key, value, ttl, expires }) =>
      this.#writeOf(key, value, this.#servesKeyv6 ? expires : ttl),
    )
    await this.#attachment.use((writer) => writer.batch(writes))
    return writes.map(() => true)
  }

  /** Says whether the entry was there. */
  async delete(key: string): Promise<boolean> {
    const slot = this.#slot(key)
    return this.#attachment.use((writer) => writer.send((store) => store.delete(slot)))
  }

  /** Under Keyv 6, says of each entry whether it was there. */
  deleteMany(keys: string[]): Promise<boolean[]>
  /** Under Keyv 5, says whether all of them were there. */
  deleteMany(keys: string[]): Promise<boolean>
  async deleteMany(keys: string[]): Promise<boolean[] | boolean> {
    const found = await Promise.all(keys.map((key) => this.delete(key)))
    return this.#servesKeyv6 ? found : found.every(Boolean)
  }

  /** Removes the entries of this namespace, and of no other. */
  async clear(): Promise<void> {
    const prefix = [this.namespace ?? '']
    return this.#attachment.use((writer) => writer.clear({ prefix }))
  }

  /** The entries of a namespace, in key order, from one snapshot. */
  async *iterator<Value>(namespace = this.namespace): AsyncGenerator<[string, Awaited<Value>], void> {
    const entries = await this.#attachment.use(({ store }) => store.under<string>(namespace ?? '').entries())
    yield* entries as AsyncIterable<[string, Awaited<Value>]>
  }

  /** Waits for the calls under way, and closes the database if this adapter opened it. */
  disconnect(): Promise<void> {
    return this.#attachment.close()
  }

  #slot(key: string): Slot {
    return [this.namespace ?? '', String(key)]
  }

  #writeOf(key: string, value: unknown, expiry: number | null | undefined): Write<unknown, Slot> {
    const slot = this.#slot(key)
    if (expiry === undefined || expiry === null || expiry === Infinity) return { key: slot, value }
    checkArgument(`the expiry of ${JSON.stringify(key)}`, expiry, time)
    if (expiry === 0 && !this.#servesKeyv6) return { key: slot, value }
    // An entry that has expired already still replaces the old one.
    if (expiry <= (this.#servesKeyv6 ? Date.now() : 0)) return { key: slot }
    const life: TtlOptions = this.#servesKeyv6 ? { expiresAt: expiry } : { ttl: expiry }
    return { key: slot, value, life }
  }
}
