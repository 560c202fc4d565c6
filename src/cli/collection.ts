// One interface to stores, counters and relations, opened by name alone.
import {
  CairnError,
  type CodecOption,
  type Counters,
  type Database,
  decodeKey,
  type Description,
  encodeKey,
  type Entry,
  type Key,
  type PutOptions,
  type ScanOptions,
  type Store,
  type Transaction,
} from '../db/index.js'
import { hasCustomCodec } from '../encoding/codec/index.js'
import { findNamed } from '../layers/shared/aliases.js'
import { codecOf } from '../layers/shared/open-described.js'
import { invalidOption } from '../util/options.js'
import type { Invocation } from './invocation.js'
import { badValue, preview } from './notation.js'

export interface Collection {
  entry(key: Key): Promise<Entry<unknown> | undefined>
  records(range: ScanOptions<Key>): AsyncIterable<Entry<unknown>>
  /** Without a `storeVersion`, the value is taken to have the shape of the store's version. */
  put(key: Key, value: unknown, options?: PutOptions): Promise<void>
  delete(key: Key): Promise<boolean>
}

/** The command lacks the code of a custom codec, so it reads and writes that codec's bytes. */
export function codecForCommand(description: Description): CodecOption<unknown> {
  if (description.kind === 'counters') return 'msgpack'
  const encode = (value: unknown): Uint8Array => {
    if (value instanceof Uint8Array) return value
    throw new TypeError(
      'the command takes the values of a custom codec as bytes; write {"$Uint8Array":"base64"}',
    )
  }
  return codecOf(description, { encode, decode: (bytes) => bytes })
}

export async function findDescription(db: Database | Transaction, name: string): Promise<Description> {
  const all = await db.describe()
  const found = findNamed(all, name)
  if (found) return found
  const others = all.length > 0 ? `it has ${preview(all.map((each) => each.name))}` : 'it has none yet'
  throw new CairnError('STORE_NOT_FOUND', `the database has no store named ${preview(name)}; ${others}`, {
    store: name,
  })
}

/** The description of the store that the second argument names, or of the new store to create under that name. */
export async function describeForPut(call: Invocation, db: Database | undefined): Promise<Description> {
  const [name, codec, isCounters] = [call.args[1], call.text('codec'), call.flag('counters')]
  if (codec && isCounters) throw invalidOption('counters have no codec; give --codec or --counters')
  const found = db && findNamed(await db.describe(), name)
  const setting = call.flag('compress') && { compression: true as const }
  if (setting && (isCounters || found?.kind === 'counters'))
    throw invalidOption('counters are not compressed; leave out --compress')
  if (!found)
    return {
      name,
      kind: isCounters ? 'counters' : 'store',
      codec: codec ?? 'msgpack',
      indexes: [],
      ...setting,
    }
  if ((codec ?? found.codec) !== found.codec || (isCounters && found.kind !== 'counters'))
    throw new CairnError(
      'INVALID_OPTION',
      `${preview(name)} exists (${found.kind}, codec ${found.codec}); leave out --codec and --counters`,
      { store: name },
    )
  checkOneWay(found)
  const isCustom = hasCustomCodec(found)
  const index = found.indexes.find(({ on, unique }) => isCustom || (unique && !on))
  if (!index) return { ...found, ...setting }
  throw new CairnError(
    'INDEX_MISMATCH',
    `the index ${preview(index.name)} needs your ${isCustom ? 'codec' : 'function'} to be kept up; write to ${preview(name)} from your own code`,
    { store: name, index: index.name },
  )
}

export function checkOneWay({ name, twoWay }: Description): void {
  if (twoWay)
    throw new CairnError(
      'INVALID_OPTION',
      `${preview(name)} is a two-way relation, whose edges change in pairs; use cairnkv/relation, or dump and restore`,
      { store: name },
    )
}

/** Refuses a value that is not a safe number, if the target is counters. */
export function checkValue({ kind }: Description, value: unknown): void {
  if (kind === 'counters' && !(typeof value === 'number' && Math.abs(value) <= Number.MAX_SAFE_INTEGER))
    throw badValue(`a counter cannot be ${preview(value)}; give a number within ±2^53`)
}

/** An edge's key is given and shown as `[from, to]`. */
export function storedKey({ name, kind }: Description, key: Key): Key {
  if (kind !== 'relation') return key
  if (Array.isArray(key) && key.length === 2) return key.map((end: Key) => encodeKey(end))
  throw new CairnError(
    'INVALID_KEY',
    `${preview(key)} names no edge; write ["from","to"], with --key-type json`,
    { store: name },
  )
}

export async function openCollection(tx: Transaction, description: Description): Promise<Collection> {
  const { name, kind, compression } = description
  if (kind === 'counters') return ofCounters(await tx.counters(name), description)
  const codec = codecForCommand(description)
  if (kind === 'relation')
    return ofEdges(
      (await tx.edges(name, { codec, compression, mustExist: true, version: 'any' })) as unknown as Store,
      description,
    )
  const store = await tx.store(name, { codec, compression, version: 'any' })
  return {
    entry: (key) => store.getEntry(key),
    records: (range) => store.records(range),
    put: (key, value, options) => store.put(key, value, withVersion(description, options)),
    delete: (key) => store.delete(key),
  }
}

function withVersion({ version = 1 }: Description, options: PutOptions | undefined): PutOptions {
  return { ...options, storeVersion: options?.storeVersion ?? version }
}

function ofCounters(counters: Counters<Key, void>, description: Description): Collection {
  return {
    entry: async (key) => (await counters.records({ gte: key, lte: key }).toArray())[0],
    records: (range) => counters.records(range),
    async put(key, value, { ttl, expiresAt } = {}) {
      checkValue(description, value)
      await counters.delete(key)
      await counters.add(key, value as number, { ttl, expiresAt })
    },
    delete: (key) => counters.delete(key),
  }
}

function ofEdges(edges: Store, description: Description): Collection {
  const stored = (key: Key): Key => storedKey(description, key)
  return {
    async entry(key) {
      const entry = await edges.getEntry(stored(key))
      return entry && { ...entry, key }
    },
    async *records({ prefix, gt, gte, lt, lte, ...rest }) {
      const [after, from, before, to] = [gt, gte, lt, lte].map((key) =>
        key === undefined ? key : stored(key),
      )
      const bounds = { gt: after, gte: from, lt: before, lte: to }
      const source = prefix === undefined ? undefined : [encodeKey(prefix)]
      for await (const entry of edges.records({ ...rest, ...bounds, prefix: source }))
        yield { ...entry, key: (entry.key as Uint8Array[]).map((end) => decodeKey(end)) as Key }
    },
    put: async (key, value, options) => edges.put(stored(key), value, withVersion(description, options)),
    delete: async (key) => edges.delete(stored(key)),
  }
}
