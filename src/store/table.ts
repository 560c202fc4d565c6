import { type Coder, createCoder, type Dictionaries } from '../codec/index.js'
import { CairnError, messageOf } from '../errors.js'
import { type Key, showKey } from '../key/index.js'
import { lastResponse, scratch, send, sendAside } from '../native/port.js'
import { Mode, Request } from '../native/protocol.js'
import { type Definition, Life, type StoreId, writeStoreId } from '../ops.js'
import type { Connection } from '../session.js'
import type { StandardSchema } from './schema.js'
import type { StoreOptions } from './types.js'
import { ValueCache } from './value-cache.js'

/** What one call of `db.store` settled, shared by the views that `in` and `under` make of it. */
export class Table {
  readonly name: string
  readonly id: StoreId
  readonly coder: Coder
  readonly schema: StandardSchema | undefined
  readonly keyOf: ((value: unknown) => unknown) | undefined
  readonly life: number
  readonly cache: ValueCache | undefined

  constructor(connection: Connection, definition: Definition, options: StoreOptions<unknown>, coder?: Coder) {
    const { key, cache } = options
    this.name = definition.name
    this.id = idOf(definition)
    this.coder = coder ?? createCoder(options.codec, dictionariesOf(connection, this.id))
    this.schema = options.schema
    this.keyOf =
      typeof key === 'string' ? (value) => (value as Record<string, unknown> | null | undefined)?.[key] : key
    this.life = options.ttl ?? Life.Endless
    this.cache = cache && new ValueCache(cache.maxEntries)
  }

  /** Names one of its records in a message. */
  show(key: unknown): string {
    return `key ${showKey(key)} in ${JSON.stringify(this.name)}`
  }

  /** What to throw when the codec threw `cause` on the value of `key`. */
  undecodable(key: Key, cause: unknown): CairnError {
    const code = cause instanceof CairnError && cause.code === 'CORRUPTED' ? 'CORRUPTED' : 'DECODE_FAILED'
    const message = `the value of ${this.show(key)} cannot be decoded (${messageOf(cause)}); check the codec, or overwrite it`
    return new CairnError(code, message, { cause })
  }
}

function idOf(definition: Definition): StoreId {
  send(scratch.begin(Request.StoreId, Mode.Here, 0).json(definition))
  const { view } = lastResponse()
  return { low: view.getUint32(0, true), high: view.getUint32(4, true) }
}

function dictionariesOf(connection: Connection, id: StoreId): Dictionaries {
  const ask = (kind: Request, body: Uint8Array): Buffer =>
    sendAside(writeStoreId(scratch.begin(kind, Mode.Here, connection.handle), id).raw(body))
  const find = (name: number): Uint8Array | undefined => {
    const body = Buffer.allocUnsafe(4)
    body.writeUInt32LE(name)
    const content = ask(Request.FindDictionary, body)
    return content.length > 0 ? content : undefined
  }
  return {
    find,
    largest: () => find(0),
    offer: (content) => ask(Request.OfferDictionary, content).readUInt32LE(),
  }
}
