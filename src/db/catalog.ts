import type { Key } from '../encoding/key/index.js'
import type { Message } from '../native/message.js'
import * as ops from '../native/ops.js'
import { asBoolean } from '../native/port.js'
import { checkArgument, name as nameRule } from '../util/options.js'
import { checkIndexName } from './indexes/declared.js'
import type { Session } from './session/session.js'
import { Counters } from './store/counters.js'
import { describe, type Description } from './store/description.js'
import { type EdgeOptions, openCounters, openEdges, openStore } from './store/open.js'
import { readCatalog } from './store/read-catalog.js'
import type { StandardSchema } from './store/schema.js'
import { Store } from './store/store.js'
import { type Sent, submitAfterEarlier } from './store/submit.js'
import type { DeepReadonly, StoreOptions } from './store/types.js'
import type { StepChain } from './versions/step-types.js'

/** Opens, lists, renames and drops stores. In a transaction, all of that commits or rolls back with it. */
export abstract class Catalog<CounterTotal = void> {
  /** @internal */
  abstract get session(): Session

  /** Opens a store with a schema and a cache, creating it if need be. */
  store<Value, K extends Key = Key, Input = Value, Old = unknown, Down = unknown>(
    name: string,
    options: StoreOptions<Value, K> &
      StepChain<Old, Down> & { cache: { maxEntries: number } } & {
        schema: StandardSchema<Input, Value>
      },
  ): Promise<Store<DeepReadonly<Value>, K, DeepReadonly<Input>>>
  /** Opens a store whose types come from its schema, creating it if need be. */
  store<Value, K extends Key = Key, Input = Value, Old = unknown, Down = unknown>(
    name: string,
    options: StoreOptions<Value, K> & StepChain<Old, Down> & { schema: StandardSchema<Input, Value> },
  ): Promise<Store<Value, K, Input>>
  /** Opens a store of strings, creating it if need be. */
  store<Value extends string = string, K extends Key = Key, Old = unknown, Down = unknown>(
    name: string,
    options: StoreOptions<Value, K> & StepChain<Old, Down> & { codec: 'string' },
  ): Promise<Store<Value, K>>
  /** Opens a store of bytes, creating it if need be. */
  store<Value extends Uint8Array = Uint8Array, K extends Key = Key, Old = unknown, Down = unknown>(
    name: string,
    options: StoreOptions<Value, K> & StepChain<Old, Down> & { codec: 'bytes' },
  ): Promise<Store<Value, K>>
  /** Opens a store whose values are cached and frozen, creating it if need be. */
  store<Value = unknown, K extends Key = Key, Old = unknown, Down = unknown>(
    name: string,
    options: StoreOptions<Value, K> & StepChain<Old, Down> & { cache: { maxEntries: number } },
  ): Promise<Store<DeepReadonly<Value>, K>>
  /** Opens a store, creating it if need be. Naming another codec than it was made with is `CODEC_MISMATCH`. */
  store<Value = unknown, K extends Key = Key, Old = unknown, Down = unknown>(
    name: string,
    options?: StoreOptions<Value, K> & StepChain<Old, Down>,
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

  /**
   * Removes a store, counters or a relation with all its records, instantly at any size. Says whether there was one.
   * Given an alias, it removes only the alias.
   */
  async dropStore(name: string): Promise<boolean> {
    this.#checkName(name)
    const rememberDrop = { store: name, by: this.session.connection.id }
    return this.#submit(name, ops.drop(this.#naming({ rememberDrop }), name))
  }

  /**
   * Gives a store, counters or a relation another name, in one commit and instantly at any size. The old name stays
   * as an alias, so code that uses it goes on working until `dropAlias`. Renaming back makes the alias the name again.
   * Gives `false` if this rename has been done already. A name that something else has is `STORE_EXISTS`.
   */
  async renameStore(from: string, to: string): Promise<boolean> {
    this.#checkName(from)
    this.#checkName(to)
    const message = this.#naming({ rename: { from, to } })
    return this.#submit(from, message, from === to ? undefined : to)
  }

  /**
   * Frees a name that `renameStore` left as an alias. Handles that have that name then get `STORE_NOT_FOUND`.
   * It never removes a record: for a name that is not an alias, it does nothing and gives `false`.
   */
  async dropAlias(name: string): Promise<boolean> {
    this.#checkName(name)
    return this.#submit(name, this.#naming({ dropAlias: { name, by: this.session.connection.id } }))
  }

  /**
   * Forgets that a store or an alias, or with `index` one of a store's indexes, was dropped. Any handle can then
   * make it again, without `STORE_DROPPED` or `INDEX_DROPPED`.
   */
  async forgetDrop(store: string, index?: string): Promise<void> {
    this.#checkName(store)
    if (index !== undefined) checkIndexName(index)
    await this.#submit(store, this.#naming({ forgetDrop: { store, index } }))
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

  #naming(change: ops.Naming): Message {
    return ops.naming(this.session.beginWrite(), change)
  }

  /** Sends `message` in call order with the writes under `name`, and with those under `other`. */
  #submit(name: string, message: Message, other?: string): Promise<boolean> {
    const { session } = this
    const send = (again: Message, sent: Sent): Promise<boolean> => {
      const answered = session.write(again, asBoolean)
      sent()
      return answered
    }
    return session.connection.traced(submitAfterEarlier(session, name, message, undefined, send, other))
  }

  #checkName(name: unknown): void {
    this.session.check()
    checkArgument("a store's name", name, nameRule)
  }
}
