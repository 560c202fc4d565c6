import { type Coder, createCoder, type Dictionaries, hasCustomCodec } from '../../encoding/codec/index.js'
import { readKey, showKey } from '../../encoding/key/index.js'
import type { Definition, StoredStore } from '../../native/catalog-entry.js'
import { rememberStoreName } from '../../native/failures.js'
import { withOwnMessage } from '../../native/message.js'
import {
  type Encoded,
  putValue,
  type RawValue,
  readRecordOps,
  type StoreId,
  writeStoreId,
} from '../../native/ops.js'
import { asJson, lastResponse, scratch, send, sendAside } from '../../native/port.js'
import { Mode, Request, Tag, Ttl } from '../../native/protocol.js'
import { AS_OPENED } from '../../util/as-opened.js'
import { about, CairnError, messageOf } from '../../util/errors.js'
import { invalidOption } from '../../util/options.js'
import { declareIndexes } from '../indexes/declared.js'
import { IndexFunctions } from '../indexes/functions.js'
import { Indexer, NO_VALUES, UNKNOWN_LAYOUT } from '../indexes/indexer.js'
import type { Connection } from '../session/connection.js'
import type { Session } from '../session/session.js'
import { Triggers } from '../triggers/registry.js'
import { Converter } from '../versions/converter.js'
import { forStoreVersion, IndexShapes } from '../versions/index-shapes.js'
import { Steps } from '../versions/steps.js'
import type { StandardSchema } from './schema.js'
import type { Scope } from './scope.js'
import type { StoreOptions } from './types.js'
import { ValueCache } from './value-cache.js'

export type { RawValue }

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
  readonly steps: Steps
  /** That of `steps`, which every read needs. */
  readonly version: number
  readonly converter: Converter
  readonly indexShapes: IndexShapes
  /** Shared with the other tables of this store on the same database handle. */
  readonly triggers: Triggers
  /** Opened on the handle itself. Any other table may have a stand-in for a custom codec. */
  hasTrueCodec = false
  /** The store's catalog entry when last looked at. Like the layout, a put that relies on it may come back. */
  #stored: StoredStore | undefined
  #storeVersion = 1
  /** With `version: 'any'`, one for each version that has been put since. */
  readonly #indexers = new Map<number, Indexer>()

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
    const opened = first?.steps.isAny === false ? first.steps : undefined
    this.steps = options.version === AS_OPENED ? (opened ?? new Steps({})) : new Steps(options)
    this.version = this.steps.version
    this.converter = new Converter(this.name, this.steps, this.coder)
    this.indexShapes = new IndexShapes(this.version, this.converter)
    const declared = declareIndexes(options.indexes, hasCustomCodec(definition))
    if (this.steps.isAny && declared.length > 0)
      throw invalidOption(
        "an index reads one version's shape; declare it with a number as version, not 'any'",
      )
    if (this.version > 1)
      for (const index of declared) index.definition = forStoreVersion(index.definition, this.version)
    const functions = first?.indexer.functions ?? new IndexFunctions()
    this.indexer = new Indexer(this.name, declared, functions, this.indexShapes)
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
        const stored = asJson<StoredStore | null>(response, length)
        return stored ? this.adopt(stored) : undefined
      },
    )
  }

  /** Takes note of the store's version and indexes, and gives its entry as the handle's version sees it. */
  adopt(stored: StoredStore): StoredStore {
    const seen = this.indexShapes.present(stored)
    this.#stored = stored
    this.#storeVersion = stored.versions?.current ?? 1
    this.#indexers.clear()
    this.indexer.adopt(seen)
    return seen
  }

  /** Refuses an index whose values are those of another shape than the handle's. */
  refuseForeignIndex(index: string, { versions }: StoredStore): void {
    if (this.steps.isAny) return
    if (versions && versions.current > this.version) throw this.converter.tooOld(versions.current)
    throw new CairnError(
      'INDEX_MISMATCH',
      `the index ${JSON.stringify(index)} of ${JSON.stringify(this.name)} belongs to another version than ${this.version}; declare it in indexes`,
      { store: this.name, index },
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
  encode(place: Scope, key: unknown, value: unknown, givenVersion?: number): Encoded {
    const { coder, indexer, version: storeVersion } = this
    if (storeVersion !== this.#storeVersion || givenVersion !== undefined || this.steps.isAny)
      return this.#encodeForOtherVersion(place, key, value, givenVersion)
    let bytes!: Uint8Array
    let dictionary = 0
    try {
      bytes = coder.encode(value)
      dictionary = coder.dictionary
      const { layout } = indexer
      if (indexer.isEmpty) return { bytes, dictionary, storeVersion, layout, indexValues: NO_VALUES }
      const raw = { bytes: (bytes = Buffer.from(bytes)), dictionary, storeVersion }
      const indexValues = this.#indexValues(indexer, () => place.encodeKey(key), raw)
      return { bytes, dictionary, storeVersion, layout, indexValues }
    } catch (error) {
      if (!bytes || (error as CairnError).index === undefined) throw about(error, place.details(key))
      // That index may be gone by now. So the put comes back, and is refused then if it is still there.
      return { bytes, dictionary, storeVersion, layout: UNKNOWN_LAYOUT, indexValues: NO_VALUES }
    }
  }

  /** The same ops, with the shape and the index values that the store was last found to need. */
  encodeAgain(ops: Buffer): Buffer {
    if (ops[0] !== Tag.Put && ops[0] !== Tag.Delete) return ops
    return withOwnMessage((again) => {
      let at = (again.length = 0)
      for (const { bytes, key, put } of readRecordOps(ops)) {
        at += bytes.length
        if (put) putValue(again.raw(put.head), this.prepare(key, put))
        else again.raw(bytes)
      }
      again.raw(ops.subarray(at))
      return Buffer.from(again.buffer.subarray(0, again.length))
    })
  }

  /** What a put of `raw` must carry, if the store is as it was last found. */
  prepare(key: Buffer, raw: RawValue): Encoded {
    const { converter, steps, version } = this
    const wanted = steps.isAny ? raw.storeVersion : this.#storeVersion
    if (wanted > version) throw converter.tooOld(wanted)
    if (wanted < steps.oldestWritten && !steps.isAny) {
      const message = `${JSON.stringify(this.name)} has version ${wanted}, which this handle cannot write; open it again, to move it`
      throw about(invalidOption(message), { store: this.name })
    }
    const indexer = steps.isAny ? this.#indexerFor(wanted) : this.indexer
    indexer.checkUsable()
    const { layout } = indexer
    const own = steps.isAny || raw.storeVersion === version ? raw : this.upgradeRaw(key, raw)
    const { bytes, dictionary } =
      own.storeVersion === wanted ? own : converter.downgradeRaw(own, wanted, () => key)
    try {
      const indexValues = this.#indexValues(indexer, () => key, own)
      return { bytes, dictionary, storeVersion: wanted, layout, indexValues }
    } catch (error) {
      throw about(error, { store: this.name, key: readKey(key, 0, key.length) })
    }
  }

  /** A stored value in the handle's shape. */
  decode(key: Buffer, raw: RawValue): unknown {
    const stored = this.#decode(() => key, raw)
    const value = this.converter.upgrade(stored, raw.storeVersion, () => key)
    return this.cache ? this.cache.unshared(value) : value
  }

  /** Like `decode`, and encodes the result. */
  upgradeRaw(key: Buffer, raw: RawValue): RawValue {
    const stored = this.#decode(() => key, raw)
    return this.converter.upgradeRaw(stored, raw.storeVersion, () => key)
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

  #encodeForOtherVersion(place: Scope, key: unknown, value: unknown, given: number | undefined): Encoded {
    let raw: RawValue
    try {
      if (this.steps.isAny !== (given !== undefined))
        throw invalidOption(
          "a store that was opened with version: 'any' is written by put with a storeVersion, and no other store is",
        )
      raw = this.converter.encode(value, given ?? this.version)
    } catch (error) {
      throw about(error, place.details(key))
    }
    const encodedKey = place.encodeKey(key)
    try {
      return this.prepare(encodedKey, raw)
    } catch {
      // The store may have moved by now. So the put comes back, and is refused then if it still must be.
      return { ...raw, layout: UNKNOWN_LAYOUT, indexValues: NO_VALUES }
    }
  }

  #indexerFor(version: number): Indexer {
    let indexer = this.#indexers.get(version)
    if (indexer) return indexer
    const shapes = new IndexShapes(version)
    this.#indexers.set(version, (indexer = new Indexer(this.name, [], this.indexer.functions, shapes)))
    if (this.#stored) indexer.adopt(shapes.present(this.#stored))
    return indexer
  }

  /** From the value as it will be read back, so that a build from stored records gives the same. */
  #indexValues(indexer: Indexer, key: () => Buffer, raw: RawValue): Buffer {
    return indexer.pack(indexer.needsValue ? this.#decode(key, raw) : undefined, key)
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
