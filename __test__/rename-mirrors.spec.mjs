import assert from 'node:assert/strict'
import { jsonFiles, mirror, restoreFrom, sqlTables } from 'cairnkv/mirror'
import { relation } from 'cairnkv/relation'
import fc from 'fast-check'
import { sql } from 'kysely'
import { contents, HOUR, outcome, storeWith, times } from './support/checks.mjs'
import { holds } from './support/model.mjs'
import { inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { postgres as openPostgres, sqlite as openSqlite } from './support/sql.mjs'

const memory = (t) => openForTest(t, { engine: 'memory', changeLog: { keepMs: HOUR } })

const sqlite = (t) => openSqlite(t.teardown)
const postgres = (t) => openPostgres(t.teardown)

/** Starts a mirror, and closes it once it has caught up. */
async function catchUp(t, db, backend, options) {
  const copy = await mirror(db, backend, { onError: (error) => t.fail(error.stack), ...options })
  await copy.caughtUp({ signal: AbortSignal.timeout(60_000) }).finally(() => copy.close())
}

async function everything(db, names) {
  const stores = (await db.describe()).filter(
    ({ name, kind }) => kind === 'store' && (names?.includes(name) ?? true),
  )
  return Promise.all(stores.map(async (each) => [each, await contents(await db.store(each.name))]))
}

async function assertMirrored(t, db, backend, names) {
  const restored = await memory(t)
  await restoreFrom(restored, backend)
  t.deepEqual(await everything(restored), await everything(db, names))
  return restored
}

const backends = [
  ['memory', 'files', (t) => jsonFiles(temporaryDirectory(t))],
  [
    'memory',
    'a backend that cannot rename',
    (t) => ({ ...jsonFiles(temporaryDirectory(t)), renames: false }),
  ],
  ['memory', 'SQLite', (t) => sqlTables(sqlite(t))],
  ['postgres', 'PostgreSQL', async (t) => sqlTables(await postgres(t))],
]

for (const [mode, name, connect] of backends) {
  inMode(mode, `a mirror to ${name} follows renames, swaps and reused names`, async (t) => {
    const [db, backend] = [await memory(t), await connect(t)]
    const a = await storeWith(db, 'a', { kept: 1, removed: 2 })
    const other = await storeWith(db, 'other', { o: 1 })
    await (await relation(db, 'likes', { from: a, to: other })).add('kept', 'o')
    const move = async (tx, from, to) => (await tx.renameStore(from, to)) && tx.dropAlias(from)
    const steps = [
      async () => {
        await a.put('before', 3)
        await db.renameStore('a', 'b')
        await a.delete('removed')
      },
      () => db.renameStore('b', 'a'),
      async () => {
        await move(db, 'a', 'b')
        await storeWith(db, 'a', { reused: 1 })
      },
      () =>
        db.transaction(async (tx) => {
          for (const [from, to] of ['ax', 'ba', 'xb']) await move(tx, from, to)
        }),
      async () => {
        await storeWith(db, 'next', { staged: 1 })
        await db.dropStore('b')
        await db.renameStore('next', 'b')
      },
    ]
    await catchUp(t, db, backend)
    for (const step of steps) {
      await step()
      await catchUp(t, db, backend)
      const restored = await assertMirrored(t, db, backend)
      t.is(await (await relation(restored, 'likes')).count(), 1)
    }
    for (const gone of ['next', 'x'])
      for await (const { key } of backend.read(gone)) t.fail(`${gone} has ${key}`)
  })
}

for (const [mode, name, connect] of [
  ['memory', 'SQLite', sqlite],
  ['postgres', 'PostgreSQL', postgres],
]) {
  inMode(mode, `a running mirror renames its table in ${name}, and a view on it stays`, async (t) => {
    const [db, kysely] = [await memory(t), await connect(t)]
    const orders = await storeWith(db, 'orders', { a: { total: 1 } })
    const copy = await mirror(db, sqlTables(kysely), { onError: (error) => t.fail(error.stack) })
    await copy.caughtUp()
    await sql`create view totals as select total from orders`.execute(kysely)
    await db.renameStore('orders', 'purchases')
    await orders.put('b', { total: 2 })
    await copy.caughtUp({ signal: AbortSignal.timeout(60_000) }).finally(() => copy.close())
    for (const source of ['purchases', 'totals']) {
      const { rows } = await sql`select total from ${sql.table(source)} order by total`.execute(kysely)
      t.deepEqual(rows, [{ total: 1 }, { total: 2 }])
    }
  })
}

inMode(
  'memory',
  'a selected store stays mirrored under any name, and one renamed into the selection is copied',
  async (t) => {
    const [db, backend] = [await memory(t), jsonFiles(temporaryDirectory(t))]
    const options = { stores: ['a', 'wanted'] }
    await storeWith(db, 'a', { k: 1 })
    await storeWith(db, 'outside', { old: 1 })
    await catchUp(t, db, backend, options)
    await db.renameStore('a', 'b')
    await db.dropAlias('a')
    for (const value of [2, 3]) {
      await storeWith(db, 'b', { k: value })
      await catchUp(t, db, backend, options)
      await assertMirrored(t, db, backend, ['b'])
    }
    await db.renameStore('outside', 'wanted')
    await catchUp(t, db, backend, options)
    await assertMirrored(t, db, backend, ['b', 'wanted'])
  },
)

inMode('memory', 'a mirror that fails between the batches around a rename loses nothing', async (t) => {
  const [db, files] = [await memory(t), jsonFiles(temporaryDirectory(t))]
  const a = await storeWith(db, 'a', { first: 1 })
  await catchUp(t, db, files)
  for (const n of times(3)) await a.put(`large ${n}`, 'x'.repeat(5 << 20))
  await db.renameStore('a', 'b')
  await db.dropAlias('a')
  await storeWith(db, 'a', { reused: 1 })
  let [batches, failures] = [0, 0]
  const apply = (batch) => (++batches === 2 ? Promise.reject(new Error('away')) : files.apply(batch))
  await catchUp(t, db, { ...files, apply }, { onError: () => failures++ })
  t.is(failures, 1)
  await assertMirrored(t, db, files)
})

inMode('memory', 'a mirror equals its database after any run of writes, renames and drops', async (t) => {
  const name = fc.constantFrom('a', 'b', 'c')
  const step = fc.tuple(
    fc.constantFrom('put', 'put', 'clear', 'renameStore', 'renameStore', 'dropAlias', 'dropStore', 'mirror'),
    name,
    name,
  )
  const check = async (steps) => {
    const [db, backend] = [await memory(t), sqlTables(sqlite(t))]
    for (const [at, [op, one, other]] of [...steps, ['mirror']].entries()) {
      if (op === 'put') await storeWith(db, one, { [other]: { [`field${at}`]: at } })
      else if (op === 'clear') await (await db.store(one)).clear()
      else if (op !== 'mirror')
        t.regex(await outcome(db[op](one, other)), /^(ok|STORE_EXISTS|STORE_NOT_FOUND)$/)
      else await catchUp(t, db, backend)
    }
    const restored = await memory(t)
    await restoreFrom(restored, backend)
    assert.deepEqual(await everything(restored), await everything(db))
    await Promise.all([db.close(), restored.close()])
  }
  await holds(t, 80, fc.asyncProperty(fc.array(step, { minLength: 10, maxLength: 30 }), check))
})
