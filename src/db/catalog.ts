import type { Key } from '../encoding/key/index.js'
import * as ops from '../native/ops.js'
import { asBoolean } from '../native/port.js'
import { checkArgument, name as nameRule } from '../util/options.js'
import type { Session } from './session/session.js'
import { Counters } from './store/counters.js'
import { describe, type Description } from './store/description.js'
import { type EdgeOptions, openCounters, openEdges, openStore, readCatalog } from './store/open.js'
import type { StandardSchema } from './store/schema.js'
import { Store } from './store/store.js'
import { submitAfterEarlier } from './store/submit.js'
import type { DeepReadonly, StoreOptions } from './store/types.js'

/** Opens, lists and drops stores. In a transaction, all of that commits or rolls back with it. */
export abstract class Catalog<CounterTotal = void> {
  /** @internal */
  abstract get session(): Session

  /** Opens a store with a schema and a cache, creating it if need be. */
  store<Value, K extends Key = Key, Input = Value>(
    name: string,
    options: StoreOptions<Value, K> & { cache: { maxEntries: number } } & {
      schema: StandardSchema<Input, Value>
    },
  ): Promise<Store<DeepReadonly<Value>, K, DeepReadonly<Input>>>
  /** Opens a store whose types come from its schema, creating it if need be. */
  store<Value, K extends Key = Key, Input = Value>(
    name: string,
    options: StoreOptions<Value, K> & { schema: StandardSchema<Input, Value> },
  ): Promise<Store<Value, K, Input>>
  /** Opens a store of strings, creating it if need be. */
  store<Value extends string = string, K extends Key = Key>(
    name: string,
    options: StoreOptions<Value, K> & { codec: 'string' },
  ): Promise<Store<Value, K>>
  /** Opens a store of bytes, creating it if need be. */
  store<Value extends Uint8Array = Uint8Array, K extends Key = Key>(
    name: string,
    options: StoreOptions<Value, K> & { codec: 'bytes' },
  ): Promise<Store<Value, K>>
  /** Opens a store whose values are cached and frozen, creating it if need be. */
  store<Value = unknown, K extends Key = Key>(
    name: string,
    options: StoreOptions<Value, K> & { cache: { maxEntries: number } },
  ): Promise<Store<DeepReadonly<Value>, K>>
  /** Opens a store, creating it if need be. Naming another codec than it was made with is `CODEC_MISMATCH`. */
  store<Value = unknown, K extends Key = Key>(
    name: string,
    options?: StoreOptions<Value, K>,
  ): Promise<Store<Value, K>>
  async store(name: string, options: unknown = {}): Promise<unknown> {
    this.#checkName(name)
    return new Store(await this.session.connection.traced(openStore(this.session, name, options)))
  }

  /** Opens a set of counters, creating it if need be. */
  async counters<K extends Key = Key>(name: string): Promise<Counters<K, CounterTotal>> {
    this.#checkName(name)
    return new Counters(await openCounters(this.session, name))
  }

  /**
   * Opens the store that holds a relation, creating it if need be. Most code wants `cairnkv/relation`, which is built
   * on this. A key is `[encodeKey(from), encodeKey(to)]`, and the index `'$to'` finds edges by their second part.
   */
  async edges<Payload = unknown>(
    name: string,
    options: EdgeOptions<Payload> = {},
  ): Promise<Store<Payload, [Uint8Array, Uint8Array]>> {
    this.#checkName(name)
    return new Store(await openEdges(this.session, name, options))
  }

  /** Removes a store, counters or a relation with all its records, instantly at any size. Says whether there was one. */
  async dropStore(name: string): Promise<boolean> {
    const session = this.session
    this.#checkName(name)
    const dropped = submitAfterEarlier(
      session,
      name,
      ops.drop(session.beginWrite(), name),
      undefined,
      (message, sent) => {
        const answered = session.write(message, asBoolean)
        sent()
        return answered
      },
    )
    return session.connection.traced(dropped)
  }

  /** The names of the stores, in order. `describe` lists counters and relations too. */
  async storeNames(): Promise<string[]> {
    return (await this.describe()).filter(({ kind }) => kind === 'store').map(({ name }) => name)
  }

  /** Everything that has a name, in the order of the names. */
  async describe(): Promise<Description[]> {
    this.session.check()
    return (await readCatalog(this.session)).map(describe)
  }

  #checkName(name: unknown): void {
    this.session.check()
    checkArgument("a store's name", name, nameRule)
  }
}
