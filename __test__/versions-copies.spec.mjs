import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import { open, restore } from 'cairnkv'
import { jsonFiles, mirror, restoreFrom, sqlTables } from 'cairnkv/mirror'
import { Kysely, SqliteDialect } from 'kysely'
import { cli, linesOf } from './support/cli.mjs'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

const moved = { version: 2, upgrade: { 2: ({ name }) => ({ title: name }) } }
const MIXED = [
  ['a', { name: 'Axe' }, 1],
  ['b', { title: 'Bow' }, 2],
]

async function fillMixed(db) {
  await (await db.store('products')).put('a', { name: 'Axe' })
  await (await db.store('products', moved)).put('b', { title: 'Bow' })
}

async function assertMixed(t, db) {
  const records = await (await db.store('products', { version: 'any' })).records().toArray()
  t.deepEqual(
    records.map(({ key, value, storeVersion }) => [key, value, storeVersion]),
    MIXED,
  )
  t.like(
    (await db.describe()).find(({ name }) => name === 'products'),
    { version: 2, oldestVersion: 1 },
  )
  await t.throwsAsync(db.store('products'), { code: 'STORE_UPGRADED' })
}

eachEngine('a backup and a dump keep the versions of a store and its records', async (t, db) => {
  await fillMixed(db)
  const [backup, dump] = ['backup', 'dump'].map((name) => join(temporaryDirectory(t), name))
  await db.backup(backup)
  await db.dump(dump)
  await assertMixed(t, await openForTest(t, backup))
  const restored = await restore(dump, { engine: 'memory' })
  t.teardown(() => restored.close())
  await assertMixed(t, restored)
})

const backends = {
  jsonFiles: (t) => jsonFiles(temporaryDirectory(t)),
  sqlTables(t) {
    const kysely = new Kysely({ dialect: new SqliteDialect({ database: new Sqlite(':memory:') }) })
    t.teardown(() => kysely.destroy())
    return sqlTables(kysely)
  },
}

for (const [name, backendFor] of Object.entries(backends)) {
  inMode(
    'memory',
    `${name} keeps each record's version, in a full copy and from the change log`,
    async (t) => {
      const db = await openForTest(t, { engine: 'memory' })
      const [following, copying] = [backendFor(t), backendFor(t)]
      const mirrors = [await mirror(db, following)]
      await mirrors[0].caughtUp()
      await fillMixed(db)
      mirrors.push(await mirror(db, copying))
      for (const each of mirrors) await each.caughtUp().then(() => each.close())
      for (const backend of [following, copying]) {
        const restored = await openForTest(t, { engine: 'memory' })
        await restoreFrom(restored, backend)
        await assertMixed(t, restored)
      }
    },
  )
}

inMode('btree', 'the command works on a store that has moved, and its files keep the versions', async (t) => {
  const directory = temporaryDirectory(t)
  const at = (name) => join(directory, name)
  const db = await open(at('db'))
  await fillMixed(db)
  await db.close()

  t.regex((await cli(['stores', at('db')])).out, /products.*2 \(records from 1\)/)
  for (const [format, ...options] of [['jsonl'], ['csv', '--key', 'key']]) {
    writeFileSync(at(`file.${format}`), (await cli(['export', at('db'), 'products', '--format', format])).out)
    t.like(await cli(['import', at(format), 'products', at(`file.${format}`), ...options]), { code: 0 })
    const lines = linesOf((await cli(['export', at(format), 'products'])).out)
    t.deepEqual(
      lines.map(({ storeVersion }) => storeVersion),
      [undefined, 2],
    )
  }
  await assertMixed(t, await openForTest(t, at('jsonl')))

  await cli(['put', at('db'), 'products', 'c', '{"title":"Cup"}'])
  t.like(await cli(['delete', at('db'), 'products', 'b']), { code: 0 })
  const products = await (await openForTest(t, at('db'))).store('products', moved)
  t.deepEqual(await products.values().toArray(), [{ title: 'Axe' }, { title: 'Cup' }])

  await cli(['put', at('old'), 'products', 'z', '{"name":"Zip"}'])
  t.regex(
    (await cli(['import', at('old'), 'products', at('file.jsonl')])).err,
    /key "b".*upgrade the store first/,
  )
  t.is(linesOf((await cli(['export', at('old'), 'products'])).out).length, 1)
})
