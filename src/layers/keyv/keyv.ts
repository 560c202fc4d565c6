import { EventEmitter } from 'node:events'
import type { BatchOperation } from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { checkArgument, rule } from '../../util/options.js'
import {
  type AdapterOptions,
  adapterRules,
  checkSource,
  LazyAttachment,
  type AdapterSource,
} from '../shared/attachment.js'
import { putOrDelete } from '../shared/adapter-store.js'

/** Where a `KeyvCairn` keeps its entries. */
export type KeyvCairnOptions = AdapterOptions

type EntryKey = [namespace: string, key: string]

/** Reads that are started together hold the event loop until the last has been sent. */
const KEYS_AT_ONCE = 1000

const time = rule('a number of milliseconds', (value) => typeof value === 'number' && !Number.isNaN(value))

/** A storage adapter for Keyv 5 and 6. Give each `Keyv` its own, since Keyv keeps its namespace here. */
export class KeyvCairn extends EventEmitter {
  /** Set by Keyv. */
  namespace?: string
  /** Keyv 5 offers `iterator()` only when `url` mentions a backend that it knows, so `url` mentions sqlite. */
  readonly opts: Record<string, unknown> = {
    dialect: 'cairnkv',
    url: 'cairnkv, which iterates as sqlite does',
  }
  /** As on any `EventEmitter`, with the more exact type that Keyv 6 wants. */
  declare listeners: (event: string | symbol) => ((...args: unknown[]) => void)[]
  /** Like `listeners`, with the wrappers that `once` makes. */
  declare rawListeners: (event: string | symbol) => ((...args: unknown[]) => void)[]
  readonly #attachment: LazyAttachment<EntryKey>
  #isKeyv6 = false

  /** `source` is a directory or a `postgres://` URL, opened at the first use, or a database, which stays open. */
  constructor(source: AdapterSource, options?: KeyvCairnOptions) {
    super()
    const { store = 'keyv', openOptions } = checkedOptions('KeyvCairn', options, adapterRules)
    checkSource('KeyvCairn', source, { openOptions })
    this.#attachment = new LazyAttachment(source, { store, openOptions })
  }

  /**
   * For Keyv alone. The adapter detects Keyv 6 when Keyv reads this property, which Keyv 5 never does.
   * An expiry cannot tell the versions apart, because a long duration looks like a timestamp.
   * @internal
   */
  get capabilities(): { expires: true } {
    this.#isKeyv6 = true
    return { expires: true }
  }

  /** What Keyv stored, or `undefined`. */
  async get<Value>(key: string): Promise<Value | undefined> {
    const entryKey = this.#entryKey(key)
    return this.#attachment.use(({ store }) => store.get(entryKey) as Promise<Value | undefined>)
  }

  /** What Keyv stored under each key, from one snapshot. */
  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    const entryKeys = keys.map((key) => this.#entryKey(key))
    return this.#attachment.use(({ store }) => store.getMany(entryKeys) as Promise<(Value | undefined)[]>)
  }

  /** Whether the key has an entry that has not expired. */
  async has(key: string): Promise<boolean> {
    const entryKey = this.#entryKey(key)
    return this.#attachment.use(({ store }) => store.has(entryKey))
  }

  /** Like `has` for each key, from one snapshot. */
  async hasMany(keys: string[]): Promise<boolean[]> {
    const entryKeys = keys.map((key) => this.#entryKey(key))
    return this.#attachment.use(({ store }) =>
      store.view(async (tx) => {
        const found: boolean[] = []
        for (let at = 0; at < entryKeys.length; at += KEYS_AT_ONCE) {
          const some = entryKeys.slice(at, at + KEYS_AT_ONCE)
          found.push(...(await Promise.all(some.map((entryKey) => store.in(tx).has(entryKey)))))
        }
        return found
      }),
    )
  }

  /** `expiry` is a duration under Keyv 5 and a timestamp under Keyv 6, in milliseconds. */
  async set(key: string, value: unknown, expiry?: number): Promise<boolean> {
    await this.setMany([{ key, value, ttl: expiry, expires: expiry }])
    return true
  }

  /** Stores every entry, or none. Keyv 5 gives each a `ttl`, and Keyv 6 `expires`. */
  setMany(entries: { key: string; value: unknown; ttl?: number; expires?: number }[]): Promise<boolean[]>
  /** The signature that Keyv 5 declares, although Keyv 5 also passes the results on. */
  setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<void>
  async setMany(
    entries: { key: string; value: unknown; ttl?: number; expires?: number }[],
  ): Promise<boolean[] | void> {
    const operations = entries.map(({ key, value, ttl, expires }) =>
      this.#operationOf(key, value, this.#isKeyv6 ? expires : ttl),
    )
    await this.#attachment.use((writer) => writer.batch(operations))
    return operations.map(() => true)
  }

  /** Says whether the entry was there. */
  async delete(key: string): Promise<boolean> {
    const entryKey = this.#entryKey(key)
    return this.#attachment.use((writer) => writer.send(() => writer.store.delete(entryKey)))
  }

  /** Under Keyv 6, says of each entry whether it was there. */
  deleteMany(keys: string[]): Promise<boolean[]>
  /** Under Keyv 5, says whether all of them were there. */
  deleteMany(keys: string[]): Promise<boolean>
  async deleteMany(keys: string[]): Promise<boolean[] | boolean> {
    const found = await Promise.all(keys.map((key) => this.delete(key)))
    return this.#isKeyv6 ? found : found.every(Boolean)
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

  #entryKey(key: string): EntryKey {
    return [this.namespace ?? '', String(key)]
  }

  #operationOf(
    key: string,
    value: unknown,
    expiry: number | null | undefined,
  ): BatchOperation<unknown, EntryKey> {
    const entryKey = this.#entryKey(key)
    if (expiry === undefined || expiry === null || expiry === Infinity) return putOrDelete(entryKey, value)
    checkArgument(`the expiry of ${JSON.stringify(key)}`, expiry, time)
    if (expiry === 0 && !this.#isKeyv6) return putOrDelete(entryKey, value)
    // An entry that has expired already still replaces the old one.
    if (expiry <= (this.#isKeyv6 ? Date.now() : 0)) return { type: 'delete', key: entryKey }
    return putOrDelete(entryKey, value, this.#isKeyv6 ? { expiresAt: expiry } : { ttl: expiry })
  }
}
