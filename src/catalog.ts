import { codecName } from './codec/index.js'
import { counterCoder, Counters } from './counters.js'
import { CairnError } from './errors.js'
import type { Key } from './key/index.js'
import { asBoolean, asJson, asNothing, request, scratch } from './native/port.js'
import { Mode, Request } from './native/protocol.js'
import * as ops from './ops.js'
import { type Definition, Presence } from './ops.js'
import * as is from './options.js'
import { checkArgument, checkOptions, invalidOption, type Rules } from './options.js'
import type { Session } from './session.js'
import { schemaRule, type StandardSchema } from './store/schema.js'
import { Scope } from './store/scope.js'
import { Store } from './store/store.js'
import { Table } from './store/table.js'
import type { DeepReadonly, StoreOptions } from './store/types.js'
import { sendInOrder } from './store/writes.js'

/** What a name in the database stands for. */
export interface Description {
  name: string
  kind: 'store' | 'counters'
  /** The name of the codec that its values are written in. */
  codec: string
}

type Cached = { cache: { maxEntries: number } }

const storeRules: Rules<StoreOptions<unknown>> = {
  key: is.rule(
    'a field name or a function',
    (value) => (typeof value === 'string' && value !== '') || typeof value === 'function',
  ),
  codec: is.anything,
  schema: schemaRule,
  ttl: is.life,
  cache: is.object,
  mustExist: is.boolean,
  mustNotExist: is.boolean,
}

/** Opens, lists and drops stores. In a transaction, all of that commits or rolls back with it. */
export class Catalog<CounterTotal = void> {
  readonly #session: Session

  /** @internal */
  constructor(session: Session) {
    this.#session = session
  }

  /** Opens a store with a schema and a cache, creating it if need be. */
  store<Value, K extends Key = Key, Input = Value>(
    name: string,
    options: StoreOptions<Value, K> & Cached & { schema: StandardSchema<Input, Value> },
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
    options: StoreOptions<Value, K> & Cached,
  ): Promise<Store<DeepReadonly<Value>, K>>
  /** Opens a store, creating it if need be. Another codec than it was made with is `CODEC_MISMATCH`. */
  store<Value = unknown, K extends Key = Key>(
    name: string,
    options?: StoreOptions<Value, K>,
  ): Promise<Store<Value, K>>
  async store(name: string, given: unknown = {}): Promise<unknown> {
    this.#checkName(name)
    checkOptions('store', given, storeRules)
    const options = given as StoreOptions<unknown>
    if (options.cache) {
      checkOptions<Cached['cache']>("a store's cache", options.cache, { maxEntries: is.positive })
      checkArgument("the maxEntries of a store's cache", options.cache.maxEntries, is.positive)
    }
    if (options.mustExist && options.mustNotExist)
      throw invalidOption('mustExist and mustNotExist cannot both hold; pass one')
    const presence = options.mustExist
      ? Presence.Required
      : options.mustNotExist
        ? Presence.Forbidden
        : Presence.Any
    const definition: Definition = { name, kind: 'store', codec: codecName(options.codec) }
    const table = new Table(this.#session.connection, definition, options)
    await this.#ensure(definition, presence)
    return new Store(new Scope(table, this.#session))
  }

  /** Opens a set of counters, creating it if need be. */
  async counters<K extends Key = Key>(name: string): Promise<Counters<K, CounterTotal>> {
    this.#checkName(name)
    const definition: Definition = { name, kind: 'counters', codec: 'float64' }
    await this.#ensure(definition, Presence.Any)
    return new Counters(
      new Scope(new Table(this.#session.connection, definition, {}, counterCoder), this.#session),
    )
  }

  /** Removes a store or counters with all their records, instantly at any size. Says whether there was one. */
  async dropStore(name: string): Promise<boolean> {
    const session = this.#session
    this.#checkName(name)
    return sendInOrder(session, name, ops.drop(session.beginWrite(), name), asBoolean, () => undefined)
  }

  /** The names of the stores, in order. `describe` lists counters too. */
  async storeNames(): Promise<string[]> {
    return (await this.describe()).filter(({ kind }) => kind === 'store').map(({ name }) => name)
  }

  /** Everything that has a name, in the order of the names. */
  async describe(): Promise<Description[]> {
    this.#session.check()
    return request(
      scratch.begin(Request.Describe, Mode.HereIfQuick, this.#session.handle),
      asJson<Description[]>,
    )
  }

  #checkName(name: unknown): void {
    this.#session.check()
    checkArgument("a store's name", name, is.name)
  }

  /** Opening a store that exists writes nothing, so it works on a read-only handle and on a full disk. */
  #ensure(definition: Definition, presence: Presence): Promise<void> {
    const session = this.#session
    const { name } = definition
    // No record has the empty key, so this waits for other opens and for drops, but not for updates.
    return session.order.run(name, [''], async () => {
      // An earlier `dropStore` must be seen.
      const earlier = session === session.connection && session.connection.settled()
      if (earlier) await earlier
      const asking = scratch.begin(Request.HasStore, Mode.HereIfQuick, session.handle).json(definition)
      const exists = await request(asking, (response) => response.buffer[0] === 1)
      if (exists && presence !== Presence.Forbidden) return
      if (!exists && (presence === Presence.Required || session.connection.readOnly)) {
        const remedy = session.connection.readOnly
          ? 'a read-only handle cannot create it'
          : 'leave out mustExist to create it'
        throw new CairnError('STORE_NOT_FOUND', `there is no store named ${JSON.stringify(name)}; ${remedy}`)
      }
      await session.write(ops.create(session.beginWrite(), definition, presence), asNothing)
    })
  }
}
