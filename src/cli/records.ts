import { CairnError, type Database, encodeKey, type Key } from '../db/index.js'
import { invalidOption } from '../util/options.js'
import type { Invocation } from './invocation.js'
import {
  checkOneWay,
  type Collection,
  describeForPut,
  findDescription,
  openCollection,
} from './collection.js'
import { withDatabase } from './connect.js'
import { preview, printExact, keyTypeOf, parseExact, parseKey, rangeOf, recordLine } from './notation.js'

const MAX_VALUE_WIDTH = 200

const keyOf = (call: Invocation): Key => parseKey(call.args[2], keyTypeOf(call))

/** Runs `work` on one snapshot of what the second argument names. */
export function withCollection<T>(
  call: Invocation,
  work: (from: Collection, db: Database) => Promise<T>,
): Promise<T> {
  return withDatabase(call, 'read', (db) =>
    db.view(async (tx) => work(await openCollection(tx, await findDescription(tx, call.args[1])), db)),
  )
}

function missing(call: Invocation, key: Key): CairnError {
  const remedy = keyTypeOf(call) ? 'scan lists its keys' : 'keys are read as text unless you give --key-type'
  return new CairnError('NOT_FOUND', `${preview(call.args[1])} has no key ${preview(key)}; ${remedy}`, {
    store: call.args[1],
    key,
  })
}

export async function stores(call: Invocation): Promise<void> {
  const [all, steps] = await withDatabase(call, 'read', async (db) => {
    const counts = new Map((await db.stats()).stores.map(({ name, records }) => [name, records]))
    const counted = (await db.describe()).map((each) => ({ ...each, records: counts.get(each.name) ?? 0 }))
    return [counted, await db.migrations()] as const
  })
  if (call.output.isJson) {
    // Only the prefixes of a relation's ends can hold what JSON lacks.
    const defined = all.map((each) => ({
      ...each,
      indexes: each.indexes.map((index) => ({ ...index, on: index.on ?? null })),
    }))
    // A step has the fields of a store too, for scripts that read them from every entry.
    const applied = steps.map(({ name, appliedAt }) => {
      return { name, kind: 'migration', codec: null, indexes: [], records: 0, appliedAt }
    })
    return call.output.lines([printExact([...defined, ...applied])])
  }
  // Until a store has moved, scripts find the columns that they always have.
  const ifVersioned = (cell: string): string[] => (all.some(({ version }) => version) ? [cell] : [])
  const rows = all.map(({ name, kind, codec, records, indexes, version = 1, oldestVersion }) => {
    const versions = ifVersioned(oldestVersion ? `${version} (records from ${oldestVersion})` : `${version}`)
    return [name, kind, codec, String(records), indexes.map((index) => index.name).join(', '), ...versions]
  })
  await call.output.table(['NAME', 'KIND', 'CODEC', 'RECORDS', 'INDEXES', ...ifVersioned('VERSION')], rows)
  const aliases = all.flatMap((each) => (each.aliases ?? []).map((alias) => [alias, 'alias', each.name]))
  if (aliases.length > 0) {
    if (call.output.isTerminal) await call.output.write('\n')
    await call.output.table(['ALIAS', 'KIND', 'OF'], aliases)
  }
  if (steps.length === 0) return
  if (call.output.isTerminal) await call.output.write('\n')
  await call.output.table(
    ['STEP', 'KIND', 'APPLIED'],
    steps.map(({ name, appliedAt }) => [name, 'migration', new Date(appliedAt).toISOString()]),
  )
}

export async function get(call: Invocation): Promise<void> {
  const key = keyOf(call)
  const entry = await withCollection(call, (from) => from.entry(key))
  if (!entry) throw missing(call, key)
  const { value } = entry
  if (!call.flag('raw')) return call.output.lines([printExact(value)])
  if (typeof value === 'string' || value instanceof Uint8Array) return call.output.write(value)
  throw invalidOption('the value is neither text nor bytes; leave out --raw')
}

export async function put(call: Invocation): Promise<void> {
  const [key, text, ttl] = [keyOf(call), call.args[3], call.integer('ttl', 1)]
  const value = call.flag('text') ? text : parseExact(text, 'add --text to store it as text')
  // A bad key should not leave a new database behind. An edge's key has two keys as its parts.
  encodeKey(Array.isArray(key) ? key.flat() : key)
  await withDatabase(call, 'create', async (db) => {
    const description = await describeForPut(call, db)
    await db.transaction(async (tx) => (await openCollection(tx, description)).put(key, value, { ttl }))
  })
  await call.output.result({ stored: true }, `Stored ${preview(key)}`)
}

export async function remove(call: Invocation): Promise<void> {
  const key = keyOf(call)
  const wasThere = await withDatabase(call, 'change', (db) =>
    db.transaction(async (tx) => {
      const description = await findDescription(tx, call.args[1])
      checkOneWay(description)
      return (await openCollection(tx, description)).delete(key)
    }),
  )
  if (!wasThere) throw missing(call, key)
  await call.output.result({ deleted: true }, `Deleted ${preview(key)}`)
}

export function scan(call: Invocation): Promise<void> {
  const { output } = call
  const range = rangeOf(call)
  async function* lines(from: Collection): AsyncGenerator<string> {
    for await (const entry of from.records(range)) yield recordLine(entry)
  }
  async function* rows(from: Collection): AsyncGenerator<string[]> {
    for await (const { key, value } of from.records(range)) {
      const text = printExact(value)
      const isLong = output.isTerminal && text.length > MAX_VALUE_WIDTH
      yield [printExact(key), isLong ? `${text.slice(0, MAX_VALUE_WIDTH).toWellFormed()}…` : text]
    }
  }
  return withCollection(call, (from) =>
    output.isJson ? output.lines(lines(from)) : output.table(['KEY', 'VALUE'], rows(from)),
  )
}
