import { type Coder, createCoder, type Dictionaries, hasCustomCodec } from '../../encoding/codec/index.js'
import { readKey, showKey } from '../../encoding/key/index.js'
import type { Definition, StoredStore } from '../../native/catalog-entry.js'
import { rememberStoreName } from '../../native/failures.js'
import { type Encoded, readRecordOps, type StoreId, writeStoreId } from '../../native/ops.js'
import { asJson, lastResponse, scratch, send, sendAside } from '../../native/port.js'
import { Mode, Request, Tag, Ttl } from '../../native/protocol.js'
import { about, CairnError, messageOf } from '../../util/errors.js'
import { declareIndexes } from '../indexes/declared.js'
import { IndexFunctions } from '../indexes/functions.js'
import { Indexer, NO_VALUES, UNKNOWN_LAYOUT } from '../indexes/indexer.js'
import type { Connection } from '../session/connection.js'
import type { Session } from '../session/session.js'
import { Triggers } from '../triggers/registry.js'
import type { StandardSchema } from './schema.js'
import type { Scope } from './scope.js'
import type { StoreOptions } from './types.js'
import { ValueCache } from './value-cache.js'

/** A value as it is stored. */
export interface RawValue {
  bytes: Buffer
  dictionary: number
}

export interface RawRecord extends RawValue {
  version: number
}

/** A counter is a little-endian double. The writer does the adding, and so the encoding. */
const counterCoder: Coder = {
  dictionary: 0,
  encode: (value) => new Uint8Array(Float64Array.of(value as number).buffer),
  decode: (source, start) => source.readDoubleLE(start),
}

/** What one call of `db.store` settled, shared by the views that `in` and `under` make of it. */
export class Table {
  readonly name: string
  readonly id: StoreId
  readonly codec: StoreOptions<unknown>['codec']
  readonly coder: Coder
  readonly schema: StandardSchema | undefined
  /** Its `key` option: a function of the value, or the fields of a tuple. */
  readonly keyOf: ((value: unknown) => unknown) | readonly string[] | undefined
  readonly ttl: number
  readonly cache: ValueCache | undefined
  readonly indexer: Indexer
  /** Shared with the other tables of this store on the same database handle. */
  readonly triggers: Triggers
  /** Opened on the handle itself. Any other table may have a stand-in for a custom codec. */
  hasTrueCodec = false

  constructor(
    connection: Connection,
    readonly definition: Definition,
    options: StoreOptions<unknown>,
  ) {
    const { key, cache } = options
    this.name = definition.name
    this.id = idOf(definition)
    this.coder =
      definition.kind === 'counters'
        ? counterCoder
        : createCoder(options.codec, dictionariesOf(connection, this.id))
    this.schema = options.schema
    this.keyOf =
      typeof key === 'string'
        ? (value) => (value as Record<string, unknown> | null | undefined)?.[key]
        : typeof key === 'object'
          ? [...key]
          : key
    this.ttl = options.ttl ?? Ttl.Endless
    this.cache = cache && new ValueCache(cache.maxEntries, connection.strict)
    this.codec = options.codec
    const first = connection.tables.get(Table.keyOf(definition))
    const declared = declareIndexes(options.indexes, hasCustomCodec(definition))
    this.indexer = new Indexer(this.name, declared, first?.indexer.functions ?? new IndexFunctions())
    this.triggers = first?.triggers ?? new Triggers()
    if (!first) connection.tables.set(Table.keyOf(definition), this)
  }

  static keyOf({ name, kind, codec }: Definition): string {
    return JSON.stringify([name, kind, codec])
  }

  /** Looks the store up as `session` sees it, and takes note of its indexes. */
  find(session: Session): StoredStore | undefined | Promise<StoredStore | undefined> {
    return session.request(
      scratch.begin(Request.FindStore, Mode.HereIfQuick, session.handle).json(this.definition),
      (response, length) => {
        const stored = asJson<StoredStore | null>(response, length) ?? undefined
        if (stored) this.indexer.adopt(stored)
        return stored
      },
    )
  }

  /** Like `find`, for a store that must still be there. */
  async refresh(session: Session): Promise<StoredStore> {
    const stored = await this.find(session)
    if (stored) return stored
    throw new CairnError('STORE_NOT_FOUND', `${JSON.stringify(this.name)} has been dropped; open it again`, {
      store: this.name,
    })
  }

  /** The result is valid until the next value is encoded. */
  encode(place: Scope, key: unknown, value: unknown): Encoded {
    const { coder, indexer } = this
    let bytes!: Uint8Array
    let dictionary = 0
    try {
      bytes = coder.encode(value)
      dictionary = coder.dictionary
      const { layout } = indexer
      if (indexer.isEmpty) return { bytes, dictionary, layout, indexValues: NO_VALUES }
      const raw = { bytes: (bytes = Buffer.from(bytes)), dictionary }
      return { bytes, dictionary, layout, indexValues: this.#indexValues(() => place.encodeKey(key), raw) }
    } catch (error) {
      if (!bytes || (error as CairnError).index === undefined) throw about(error, place.details(key))
      // That index may be gone by now. So the put comes back, and is refused then if it is still there.
      return { bytes, dictionary, layout: UNKNOWN_LAYOUT, indexValues: NO_VALUES }
    }
  }

  /** The same ops, with the index values that the store was last found to need. */
  encodeAgain(ops: Buffer): Buffer {
    if (ops[0] !== Tag.Put && ops[0] !== Tag.Delete) return ops
    const parts: Buffer[] = []
    for (const { bytes, key, put } of readRecordOps(ops)) {
      if (!put) {
        parts.push(bytes)
        continue
      }
      this.indexer.checkUsable()
      const lengths = Buffer.allocUnsafe(8)
      lengths.writeUInt32LE(this.indexer.layout)
      let values: Buffer
      try {
        values = this.#indexValues(() => key, { bytes: put.value, dictionary: put.dictionary })
      } catch (error) {
        throw about(error, { store: this.name, key: readKey(key, 0, key.length) })
      }
      lengths.writeUInt32LE(values.length, 4)
      parts.push(put.head, lengths, values)
    }
    return Buffer.concat(parts)
  }

  decode(key: Buffer, raw: RawValue): unknown {
    const value = this.#decode(() => key, raw)
    return this.cache ? this.cache.unshared(value) : value
  }

  /** Names one of its records in a message. */
  show(key: unknown): string {
    return `key ${showKey(key)} in ${JSON.stringify(this.name)}`
  }

  /** What to throw when the codec threw `cause` on the value of `key`. */
  undecodable(encodedKey: Buffer, cause: unknown): CairnError {
    const key = readKey(encodedKey, 0, encodedKey.length)
    const code = cause instanceof CairnError && cause.code === 'CORRUPTED' ? 'CORRUPTED' : 'DECODE_FAILED'
    const message = `the value of ${this.show(key)} cannot be decoded (${messageOf(cause)}); check the codec, or overwrite it`
    return new CairnError(code, message, { cause, store: this.name, key })
  }

  /** From the value as it will be read back, so that a build from stored records gives the same. */
  #indexValues(key: () => Buffer, raw: RawValue): Buffer {
    return this.indexer.pack(this.indexer.needsValue ? this.#decode(key, raw) : undefined, key)
  }

  #decode(key: () => Buffer, { bytes, dictionary }: RawValue): unknown {
    try {
      return this.coder.decode(bytes, 0, bytes.length, dictionary)
    } catch (cause) {
      throw this.undecodable(key(), cause)
    }
  }
}

function idOf({ name, kind, codec }: Definition): StoreId {
  send(scratch.begin(Request.StoreId, Mode.Here, 0).json({ name, kind, codec }))
  const { view } = lastResponse()
  const id = { low: view.getUint32(0, true), high: view.getUint32(4, true) }
  rememberStoreName(id, name)
  return id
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
