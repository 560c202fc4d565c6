import { randomBytes } from 'node:crypto'
import { mkdtempSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import { jsonFiles, mirror, restoreFrom, sqlTables } from 'cairnkv/mirror'
import { backendSuite } from 'cairnkv/testing'
import { Kysely, PostgresDialect, sql, SqliteDialect } from 'kysely'
import pg from 'pg'
import { inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { serverUrl } from './support/postgres.mjs'

const under = (mode, name) => (title, body) => inMode(mode, `${name} ${title}`, (t) => t.notThrowsAsync(body))
const memory = (t) => openForTest(t, { engine: 'memory' })

function directory(defer) {
  const path = mkdtempSync(join(tmpdir(), 'cairnkv-test-'))
  defer(() => rmSync(path, { recursive: true }))
  return path
}

function sqlite(defer) {
  const kysely = new Kysely({ dialect: new SqliteDialect({ database: new Sqlite(':memory:') }) })
  defer(() => kysely.destroy())
  return kysely
}

async function postgres(defer) {
  const schema = `mirror_${randomBytes(8).toString('hex')}`
  const options = `-c search_path=${schema} -c synchronous_commit=off`
  const pool = new pg.Pool({ connectionString: await serverUrl(), options })
  const kysely = new Kysely({ dialect: new PostgresDialect({ pool }) })
  await kysely.schema.createSchema(schema).execute()
  defer(() =>
    kysely.schema
      .dropSchema(schema)
      .cascade()
      .execute()
      .finally(() => kysely.destroy()),
  )
  return kysely
}

backendSuite(under('memory', 'jsonFiles'), (defer) => {
  const path = directory(defer)
  return () => jsonFiles(path)
})

for (const [mode, name, connect] of [
  ['memory', 'SQLite', sqlite],
  ['postgres', 'PostgreSQL', postgres],
]) {
  backendSuite(under(mode, name), async (defer) => {
    const kysely = await connect(defer)
    return () => sqlTables(kysely)
  })

  inMode(
    mode,
    `${name} gets a column for each field as it appears, and other tables are left alone`,
    async (t) => {
      const kysely = await connect(t.teardown)
      const rows = async (query) => (await sql.raw(query).execute(kysely)).rows
      await rows('create table app_own as select 1 as kept')
      const db = await memory(t)
      const people = await db.store('People')
      await (await db.store('own')).put('k', 'mirrored')
      await people.put('ada', { age: 36, address: { city: 'London' } })
      const copy = await mirror(db, sqlTables(kysely, { prefix: 'app_' }))
      await copy.caughtUp()
      await people.put('bob', { age: 'old', 'address.city': 'Rome', admin: true, born: new Date(0) })
      await copy.caughtUp()
      await copy.close()

      t.deepEqual(await rows('select _key, address_city from app_people where age > 30'), [
        { _key: 'ada', address_city: 'London' },
      ])
      t.deepEqual(await rows('select age_2, address_city_2, born from app_people where admin'), [
        { age_2: 'old', address_city_2: 'Rome', born: '1970-01-01T00:00:00.000Z' },
      ])
      t.deepEqual(await rows('select * from app_own'), [{ kept: 1 }])

      await rows('drop table app_own_2')
      const mended = await mirror(db, sqlTables(kysely, { prefix: 'app_' }), { overwrite: true })
      await mended.caughtUp()
      t.deepEqual(await rows('select value from app_own_2'), [{ value: 'mirrored' }])
    },
  )
}

inMode('memory', 'backendSuite fails a backend that loses types', async (t) => {
  const cases = new Map()
  backendSuite(cases.set.bind(cases), (defer) => {
    const real = jsonFiles(directory(defer))
    async function* read(store) {
      for await (const record of real.read(store))
        yield { ...record, value: Object.is(record.value, -0) ? 0 : record.value }
    }
    return () => ({ ...real, read })
  })
  await t.throwsAsync(cases.get('gives back every type of value exactly'), { code: 'ERR_ASSERTION' })
})

async function mirroredFiles(t) {
  const [db, path] = [await memory(t), temporaryDirectory(t)]
  await (await db.store('users')).put('ada', { born: new Date(0) })
  const copy = await mirror(db, jsonFiles(path))
  await copy.caughtUp()
  await copy.close()
  return { db, path, file: join(path, 'users.json') }
}

inMode('memory', 'a store is a plain JSON file', async (t) => {
  const { path, file } = await mirroredFiles(t)
  t.deepEqual(readdirSync(path).toSorted(), ['.mirror.json', 'users.json'])
  t.deepEqual(JSON.parse(readFileSync(file, 'utf8')), [
    { key: 'ada', value: { born: { $date: '1970-01-01T00:00:00.000Z' } } },
  ])
})

inMode(
  'memory',
  'a batch that was committed but not moved into place is finished by the next reader',
  async (t) => {
    const { path, file } = await mirroredFiles(t)
    const { due } = JSON.parse(readFileSync(join(path, '.mirror.json'), 'utf8'))
    renameSync(file, join(path, due[0].from))
    writeFileSync(file, '[\n]\n')
    t.is(await restoreFrom(await memory(t), jsonFiles(path)), 1)
  },
)

inMode('memory', 'a file that is cut short fails the restore, which leaves nothing behind', async (t) => {
  const { path, file } = await mirroredFiles(t)
  writeFileSync(file, readFileSync(file, 'utf8').slice(0, -2))
  const db = await memory(t)
  await t.throwsAsync(restoreFrom(db, jsonFiles(path)), { code: 'CORRUPTED' })
  t.deepEqual(await db.describe(), [])
})

inMode('memory', "somebody else's file is not overwritten", async (t) => {
  const [db, path] = [await memory(t), temporaryDirectory(t)]
  writeFileSync(join(path, 'package.json'), '{}')
  await db.store('package')
  const copy = await mirror(db, jsonFiles(path), { onError() {} })
  await t.throwsAsync(copy.caughtUp(), { code: 'MIRROR_MISMATCH' })
  t.is(readFileSync(join(path, 'package.json'), 'utf8'), '{}')
})
