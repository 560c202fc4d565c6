import { type Key, type KeyPart, type KeyRange, readKey, spanOf } from '../../encoding/key/index.js'
import { encodeKey, settleKey } from '../../encoding/key/write.js'
import { type Bytes, type Message, withOwnMessage } from '../../native/message.js'
import { type Region, type Span, type StoreId, writeStoreId } from '../../native/ops.js'
import { asCopy, asNumber, lastResponse, scratch, send } from '../../native/port.js'
import { Layout, Mode, Request, Version } from '../../native/protocol.js'
import { CairnError, type ErrorDetails } from '../../util/errors.js'
import { anything, checkOptions, type Rules } from '../../util/options.js'
import type { Session } from '../session/session.js'
import { sessionOf } from '../transaction/session.js'
import type { RawRecord, Table } from './table.js'
import type { Entry } from './types.js'
import { type CacheKey, NO_SLOT, UNCONFIRMED, ValueCache } from './value-cache.js'

/** A version that no record has, so that the addon always sends the value. */
const NO_VERSION = Version.Absent
const NO_PREFIX = Buffer.alloc(0)

export const rangeRules: Rules<KeyRange<Key>> = {
  gt: anything,
  gte: anything,
  lt: anything,
  lte: anything,
  prefix: anything,
}

/** `details` is where the record's details stand in `view`. */
export function entryOf(
  table: Table,
  key: Key,
  value: unknown,
  view: DataView,
  details: number,
): Entry<unknown> {
  const version = Math.floor(view.getFloat64(details + Layout.VersionAt, true))
  const expiresAt = view.getFloat64(details + Layout.ExpiryAt, true) || undefined
  if (!table.steps.isAny) return { key, value, version, expiresAt }
  return {
    key,
    value,
    version,
    expiresAt,
    storeVersion: view.getUint32(details + Layout.StoreVersionAt, true),
  }
}

/** What the value cache takes as a record's version. That of a renamed store has a fraction. */
function stampOf(source: Bytes, details: number): number {
  return source.view.getFloat64(details + Layout.VersionAt, true)
}

/** How many keys the response to a `GetMany` answers. */
function countAnswers({ buffer, view }: Bytes, length: number): number {
  let count = 0
  for (let at = 0; at < length; count++)
    at += buffer[at] === 0 ? 1 : 5 + view.getUint32(at + 1, true) + Layout.DetailBytes
  return count
}

interface Piece {
  values: unknown[]
  /** Their stored size. */
  bytes: number
}

/** The records of one table, below a key prefix, as one session sees them: and the point reads on them. */
export class Scope implements Region {
  readonly id: StoreId

  constructor(
    readonly table: Table,
    readonly session: Session,
    readonly prefix: Buffer = NO_PREFIX,
  ) {
    this.id = table.id
  }

  in(tx: unknown): Scope {
    return this.on(sessionOf(tx, this.session.connection))
  }

  on(session: Session): Scope {
    return new Scope(this.table, session, this.prefix)
  }

  under(parts: readonly KeyPart[]): Scope {
    return new Scope(this.table, this.session, this.encodeKey(parts))
  }

  /** The same text for every spelling of a key. */
  identify(key: unknown): string {
    return this.encodeKey(key).toString('latin1')
  }

  /** The key as the whole store knows it. */
  encodeKey(key: unknown): Buffer {
    const encoded = encodeKey(key, this.prefix.length)
    return this.prefix.length === 0 ? encoded : Buffer.concat([this.prefix, encoded])
  }

  /** Whether an encoded key lies below the prefix. */
  holds(key: Buffer): boolean {
    const { length } = this.prefix
    return key.length > length && key[length] !== 0xff && this.prefix.compare(key, 0, length) === 0
  }

  span(call: string, range: KeyRange<Key> | undefined): Span {
    checkOptions(call, range, rangeRules)
    return spanOf(range ?? {}, this.prefix)
  }

  getSync(key: Key): unknown {
    const { cache } = this.table
    if (cache?.wantsRead()) return this.#getCached(key, Mode.Here, cache)
    const length = send(this.#getRequest(key, Mode.Here, NO_VERSION))
    return length === 0
      ? undefined
      : this.#decodeUnshared(key, lastResponse(), 0, length - Layout.DetailBytes)
  }

  /** The value, or a promise of it when the addon cannot answer at once. */
  get(key: Key): unknown {
    const { cache } = this.table
    if (cache?.wantsRead()) return this.#getCached(key, Mode.HereIfQuick, cache)
    return this.session.request(this.#getRequest(key, Mode.HereIfQuick, NO_VERSION), (response, length) =>
      length === 0 ? undefined : this.#decodeUnshared(key, response, 0, length - Layout.DetailBytes),
    )
  }

  getEntry(given: Key): Entry<unknown> | undefined | Promise<Entry<unknown> | undefined> {
    const key = settleKey(given)
    return this.session.request(this.#getRequest(key, Mode.HereIfQuick, NO_VERSION), (response, length) => {
      if (length === 0) return undefined
      const details = length - Layout.DetailBytes
      // The details are read first, because a codec may call the database.
      const entry = entryOf(this.table, key, undefined, response.view, details)
      entry.value = this.#decodeThroughCache(key, response, 0, details)
      return entry
    })
  }

  getRaw(key: Key): RawRecord | undefined | Promise<RawRecord | undefined> {
    return this.session.request(this.#getRequest(key, Mode.HereIfQuick, NO_VERSION), (response, length) => {
      if (length === 0) return undefined
      const details = length - Layout.DetailBytes
      const { view } = response
      return {
        bytes: asCopy(response, details),
        dictionary: view.getUint32(details, true),
        storeVersion: view.getUint32(details + Layout.StoreVersionAt, true),
        version: Math.floor(stampOf(response, details)),
      }
    })
  }

  hasSync(key: Key): boolean {
    return send(this.#getRequest(key, Mode.Here, Version.Any)) > 0
  }

  has(key: Key): boolean | Promise<boolean> {
    return this.session.request(
      this.#getRequest(key, Mode.HereIfQuick, Version.Any),
      (_, length) => length > 0,
    )
  }

  /** The values of `keys`, or `undefined` if they are too large for one call. */
  getAll(keys: readonly Key[]): unknown[] | Promise<unknown[] | undefined> | undefined {
    return this.#getMany(keys, (decode, _, isWhole) => (isWhole ? decode() : undefined))
  }

  /** The values of the first of `keys`, as many as fit in one call and one at least. */
  getFirst(keys: readonly Key[]): Piece | Promise<Piece> {
    return this.#getMany(keys, (decode, bytes) => ({ values: decode(), bytes }))
  }

  #getMany<T>(
    given: readonly Key[],
    read: (decode: () => unknown[], bytes: number, isWhole: boolean) => T,
  ): T | Promise<T> {
    const keys = given.map(settleKey)
    this.session.check()
    const message = this.beginRead(Request.GetMany, Mode.HereIfQuick)
    for (const key of keys) message.key(this.prefix, key)
    return this.session.request(message, (response, length) => {
      const isWhole = countAnswers(response, length) === keys.length
      return read(() => this.#decodeMany(keys, response, length), length, isWhole)
    })
  }

  #decodeMany(keys: Key[], response: Bytes, length: number): unknown[] {
    // A codec may call the database between two values, so they are decoded from a copy.
    return withOwnMessage((own) => {
      own.length = 0
      own.raw(response.buffer.subarray(0, length))
      const values: unknown[] = []
      for (let at = 0; at < length;) {
        if (own.buffer[at++] === 0) {
          values.push(undefined)
          continue
        }
        const start = at + 4
        const end = start + own.view.getUint32(at, true)
        at = end + Layout.DetailBytes
        values.push(this.#decodeThroughCache(keys[values.length], own, start, end))
      }
      return values
    })
  }

  count(range: KeyRange<Key> | undefined): number | Promise<number> {
    return this.countSpan(this.span('count', range))
  }

  countSpan({ start, end }: Span, index?: Buffer): number | Promise<number> {
    const { session } = this
    session.check()
    const message = this.beginRead(Request.Count, session.slowReadMode).bytes(start).bytes(end)
    if (index) message.bytes(index).bytes(this.prefix)
    return this.session.request(message, (response) => asNumber(response, 0))
  }

  /** Starts a request for records. It names the handle's version, since a store that has moved refuses older code. */
  beginRead(kind: Request, mode: Mode, handle = this.session.handle): Message {
    return writeStoreId(scratch.begin(kind, mode, handle), this.id).u32(this.table.version)
  }

  /** The fields of an error about the record `key`, which may itself be what is wrong. */
  details(key: unknown): ErrorDetails {
    try {
      const encoded = this.encodeKey(key)
      return { store: this.table.name, key: readKey(encoded, 0, encoded.length) }
    } catch {
      return { store: this.table.name }
    }
  }

  notFound(key: unknown): CairnError {
    return new CairnError(
      'NOT_FOUND',
      `${this.table.show(key)} does not exist; check the key, or put it first`,
      this.details(key),
    )
  }

  #getRequest(key: Key, mode: Mode, knownVersion: number): Message {
    const { session } = this
    const settled = settleKey(key)
    session.check()
    return this.beginRead(Request.Get, mode).f64(knownVersion).key(this.prefix, settled)
  }

  #getCached(given: Key, mode: Mode, cache: ValueCache): unknown {
    const { session } = this
    const key = settleKey(given)
    const cacheKey = ValueCache.keyOf(this.prefix, key)
    const slot = cache.find(cacheKey)
    // A transaction reads an older state, and must note what it reads.
    if (slot !== NO_SLOT && session === session.connection) {
      session.check()
      cache.sequence = session.connection.sequence()
      if (cache.isCurrent(slot)) return cache.hit(slot)
    }
    return this.#getIntoCache(key, mode, cache, cacheKey, slot)
  }

  #getIntoCache(key: Key, mode: Mode, cache: ValueCache, cacheKey: CacheKey, slot: number): unknown {
    const { session } = this
    const sequence = session === session.connection && cache.sequence >= 0 ? cache.sequence : UNCONFIRMED
    // The slot may hold something else by the time a late answer comes.
    const known = slot === NO_SLOT ? NO_VERSION : cache.version(slot)
    const value = slot === NO_SLOT ? undefined : cache.value(slot)
    return session.request(this.#getRequest(key, mode, known), (response, length) => {
      if (length === 0) return undefined
      const details = length - Layout.DetailBytes
      const version = stampOf(response, details)
      // An expiry needs no commit.
      const asOf = response.view.getFloat64(details + Layout.ExpiryAt, true) === 0 ? sequence : UNCONFIRMED
      if (version !== known)
        return cache.admit(cacheKey, this.#decodeToKeep(key, response, 0, details, cache), version, asOf)
      cache.confirm(slot, cacheKey, version, asOf)
      return value
    })
  }

  #decodeThroughCache(key: Key, source: Bytes, start: number, end: number): unknown {
    const { cache } = this.table
    if (!cache?.wantsRead()) return this.#decodeUnshared(key, source, start, end)
    const cacheKey = ValueCache.keyOf(this.prefix, key)
    const slot = cache.find(cacheKey)
    const version = stampOf(source, end)
    if (slot !== NO_SLOT && version === cache.version(slot)) return cache.hit(slot)
    return cache.admit(cacheKey, this.#decodeToKeep(key, source, start, end, cache), version, UNCONFIRMED)
  }

  #decodeToKeep(key: Key, source: Bytes, start: number, end: number, cache: ValueCache): unknown {
    if (cache.wantsDecoy() && this.table.definition.codec === 'msgpack') this.#decode(key, source, start, end)
    return this.#decode(key, source, start, end)
  }

  #decodeUnshared(key: Key, source: Bytes, start: number, end: number): unknown {
    const { cache } = this.table
    const value = this.#decode(key, source, start, end)
    return cache ? cache.unshared(value) : value
  }

  /** The record's details follow its value, at `end`. */
  #decode(key: Key, source: Bytes, start: number, end: number): unknown {
    const { table } = this
    const storeVersion = source.view.getUint32(end + Layout.StoreVersionAt, true)
    let value: unknown
    try {
      value = table.coder.decode(source.buffer, start, end, source.view.getUint32(end, true))
    } catch (cause) {
      throw table.undecodable(this.encodeKey(key), cause)
    }
    return storeVersion === table.version ? value : this.#upgrade(key, value, storeVersion)
  }

  #upgrade(key: Key, value: unknown, from: number): unknown {
    return this.table.converter.upgrade(value, from, () => this.encodeKey(key))
  }
}
