// The kept databases, and what must hold of each however it was opened.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { encodeKey } from 'cairnkv'
import { assertSound, temporaryDirectory } from '../support/modes.mjs'
import { unpack } from './archive.mjs'
import { FAR_OFF, openAll, stores, TEN_MILLENNIA } from './contents.mjs'

/** The mode, the name and the engine of each. */
export const keptDatabases = [
  ['btree', 'btree', 'btree'],
  ['btree', 'btree-killed', 'btree'],
  ['multiProcess', 'multi-process', 'btree'],
  ['lsm', 'lsm', 'lsm'],
  ['lsm', 'lsm-killed', 'lsm'],
]

export const formatOf = (path) => JSON.parse(readFileSync(join(path, 'cairnkv.json'), 'utf8')).format
export const sample = (name) => fileURLToPath(new URL(name, import.meta.url))
const hex = (key) => Buffer.from(encodeKey(key)).toString('hex')
const plainStores = [...Object.keys(stores), 'expiring', 'generated']

export function copyOf(t, name) {
  const path = temporaryDirectory(t)
  unpack(sample(`1/${name}.gz`), path)
  return path
}

export async function checkRecords(t, db, all) {
  const names = (await db.describe()).map(({ name }) => name)
  t.deepEqual(names.sort(), [...plainStores, 'fits', 'hits', 'near'].sort())
  for (const [name, { entries }] of Object.entries(stores)) {
    t.deepEqual(await all[name].entries().toArray(), entries, name)
    const values = await all[name].getMany(entries.map(([key]) => key))
    t.deepEqual([values, await all[name].count()], [entries.map(([, value]) => value), entries.length], name)
  }
  const expiring = await all.expiring.records().toArray()
  t.deepEqual(
    expiring.map(({ key, value, expiresAt }) => [key, value, expiresAt]),
    [
      ['far', 1, FAR_OFF],
      ['never', 2, undefined],
    ],
  )
  t.deepEqual(await all.generated.values().toArray(), ['first', 'second'])
  t.deepEqual(await all.hits.entries().toArray(), [['home', 42.5]])
}

async function checkIndexesAndEdges(t, { parts, fits, near }) {
  const orders = { sku: 'abc', shape: 'cba', tags: 'aca', double: 'abc', made: 'cba' }
  t.deepEqual((await parts.indexes()).map(({ name }) => name).sort(), Object.keys(orders).sort())
  for (const [index, order] of Object.entries(orders))
    t.deepEqual(await parts.by(index).keys().toArray(), [...order], index)
  const lookups = { sku: 'c', shape: ['bolt', 1], double: -2, made: new Date(1e9) }
  for (const [index, value] of Object.entries(lookups)) t.is((await parts.by(index).get(value)).sku, 'c')
  t.is(await parts.by('tags').count({ eq: 'm' }), 2)

  const graded = { from: 'a', to: 1, payload: { grade: 5 } }
  t.deepEqual(await fits.edges().toArray(), [graded, { from: 'b', to: 2, payload: undefined }])
  t.deepEqual([await fits.sources(1), await fits.by('grade').get(5)], [['a'], graded])
  t.deepEqual(await near.edges().toArray(), [
    { from: 'x', to: 'y', payload: 'close' },
    { from: 'y', to: 'x', payload: 'close' },
  ])
}

/** Replaying the log from its start must give every record, with its version and its expiry. */
async function checkChanges(t, db, all) {
  t.deepEqual((await db.stats()).changeLog, { keepMs: TEN_MILLENNIA })
  const replayed = Object.fromEntries([...plainStores, 'dropped'].map((name) => [name, new Map()]))
  const ops = new Set()
  for await (const change of db.changes({ follow: false, stores: Object.keys(replayed) })) {
    const { store, op, key, value, previous, version, expiresAt } = change
    const records = replayed[store]
    ops.add(op)
    if (key === undefined) {
      records.clear()
      continue
    }
    t.deepEqual(previous, records.get(hex(key))?.value)
    if (op === 'insert' || op === 'update') records.set(hex(key), { key, value, version, expiresAt })
    else records.delete(hex(key))
  }
  for (const op of ['insert', 'update', 'delete', 'clear', 'drop']) t.true(ops.has(op), op)
  // The sweeper may not have come to it yet.
  replayed.expiring.delete(hex('past'))
  for (const name of plainStores) {
    const records = await all[name].records().toArray()
    t.is(records.length, replayed[name].size, name)
    for (const record of records) t.deepEqual(record, replayed[name].get(hex(record.key)), name)
  }
}

export async function checkContents(t, db) {
  const all = await openAll(db, { mustExist: true, onProgress: () => t.fail('an index was built again') })
  await checkRecords(t, db, all)
  await checkIndexesAndEdges(t, all)
  await checkChanges(t, db, all)
  await assertSound(db)
  return all
}

export async function checkWriting(t, db, { parts, fits, generated }) {
  const [last] = await generated.records({ reverse: true }).toArray()
  const key = await generated.insert('third')
  t.true(key > last.key && (await generated.getEntry(key)).version > last.version)
  await t.throwsAsync(parts.put('twin', await parts.get('a')), { code: 'UNIQUE_VIOLATION' })
  await parts.delete('a')
  t.is(await fits.count(), 1)
  await assertSound(db)
}
