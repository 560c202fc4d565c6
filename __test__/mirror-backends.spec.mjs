import { mkdtempSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { jsonFiles, mirror, restoreFrom, sqlTables } from 'cairnkv/mirror'
import { backendSuite } from 'cairnkv/testing'
import { sql } from 'kysely'
import { PostgresJSDialect } from 'kysely-postgres-js'
import postgresJs from 'postgres'
import { inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { pgDialect, postgres, sqlite } from './support/sql.mjs'

const under = (mode, name) => (title, body) => inMode(mode, `${name} ${title}`, (t) => t.notThrowsAsync(body))
const memory = (t) => openForTest(t, { engine: 'memory' })

function directory(defer) {
  const path = mkdtempSync(join(tmpdir(), 'cairnkv-test-'))
  defer(() => rmSync(path, { recursive: true }))
  return path
}

function postgresJsDialect(url, path, transform) {
  const connection = { search_path: path, synchronous_commit: 'off' }
  const options = { connection, transform, onnotice: () => {} }
  return new PostgresJSDialect({ postgres: postgresJs(url, options) })
}

const query = async (kysely, text) => (await sql.raw(text).execute(kysely)).rows

/** Puts `records` in the store `users`, and mirrors its database until it has caught up. */
async function mirrored(t, kysely, records, { db, ...options } = {}) {
  db ??= await memory(t)
  await (await db.store('users')).putMany(Object.entries(records))
  const copy = await mirror(db, sqlTables(kysely), { onError: (error) => t.fail(error.stack), ...options })
  await copy.caughtUp()
  await copy.close()
  return db
}

backendSuite(under('memory', 'jsonFiles'), (defer) => {
  const path = directory(defer)
  return () => jsonFiles(path)
})

for (const [mode, name, connect] of [
  ['memory', 'SQLite', sqlite],
  ['postgres', 'PostgreSQL', postgres],
  ['postgres', 'postgres.js', (defer) => postgres(defer, postgresJsDialect)],
]) {
  backendSuite(under(mode, name), async (defer) => {
    const kysely = await connect(defer)
    return () => sqlTables(kysely)
  })

  inMode(mode, `${name} has each type of field in its column`, async (t) => {
    const kysely = await connect(t.teardown)
    const value = {
      yes: true,
      no: false,
      true: false,
      far: -Infinity,
      part: 0.1,
      nan: NaN,
      big: 2n ** 70n,
      text: 'true',
    }
    await mirrored(t, kysely, { ada: value })
    const where = `yes and not "no" and not "true" and far < -1e308 and part = 0.1 and nan is null`
    t.deepEqual(await query(kysely, `select big, text from users where ${where}`), [
      { big: String(value.big), text: 'true' },
    ])
  })

  inMode(mode, `${name} gives a table no name that an index has`, async (t) => {
    const kysely = await connect(t.teardown)
    await query(kysely, 'create table own (n integer)')
    await query(kysely, 'create index users on own (n)')
    await mirrored(t, kysely, { ada: 1 })
    t.deepEqual(await query(kysely, 'select value from users_2'), [{ value: 1 }])
  })

  inMode(mode, `${name} names the store and key of a damaged row`, async (t) => {
    const kysely = await connect(t.teardown)
    await mirrored(t, kysely, { ada: 1 })
    await query(kysely, `update users set _value = '{'`)
    const error = await t.throwsAsync(restoreFrom(await memory(t), sqlTables(kysely)))
    t.like(error, { code: 'CORRUPTED', store: 'users', key: 'ada' })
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

inMode(
  'postgres',
  'a table in another schema neither takes a name nor passes for a dropped table',
  async (t) => {
    const [auth, kysely] = [await postgres(t.teardown), await postgres(t.teardown)]
    await query(auth, 'create table users (n integer)')
    const db = await mirrored(t, kysely, { ada: 1 })
    await query(kysely, 'drop table users')
    await mirrored(t, kysely, {}, { db, overwrite: true })
    t.deepEqual(await query(kysely, 'select value from users'), [{ value: 1 }])
  },
)

inMode(
  'postgres',
  'a mirror stays in its schema when another comes ahead of it on the search path',
  async (t) => {
    const first = await postgres(t.teardown)
    const db = await mirrored(t, first, { ada: 1 })
    const [{ schema }] = await query(first, 'select current_schema() as schema')
    const later = await postgres(t.teardown, pgDialect, schema)
    await query(later, 'create table users as select 1 as kept')
    await mirrored(t, later, { bob: 2 }, { db })
    t.is(await restoreFrom(await memory(t), sqlTables(later)), 2)
    t.deepEqual(await query(first, 'select value from users order by value'), [{ value: 1 }, { value: 2 }])
    t.deepEqual(await query(later, 'select * from users'), [{ kept: 1 }])
  },
)

inMode(
  'postgres',
  'overwrite spares the copy of another database further down the search path',
  async (t) => {
    const shared = await postgres(t.teardown)
    await mirrored(t, shared, { ada: 1 })
    const [{ schema }] = await query(shared, 'select current_schema() as schema')
    const tenant = await postgres(t.teardown, pgDialect, schema)
    await mirrored(t, tenant, { bob: 2, cy: 3 }, { overwrite: true })
    t.is(await restoreFrom(await memory(t), sqlTables(tenant)), 2)
    t.deepEqual(await query(shared, 'select value from users'), [{ value: 1 }])
  },
)

inMode('postgres', 'a driver that turns names into camel case still restores', async (t) => {
  const kysely = await postgres(t.teardown, (url, path) => postgresJsDialect(url, path, postgresJs.camel))
  await mirrored(t, kysely, { ada: 1 })
  const db = await memory(t)
  await restoreFrom(db, sqlTables(kysely))
  t.is(await (await db.store('users')).get('ada'), 1)
})

inMode('memory', 'the options of a mirror may be the getters and methods of a class', async (t) => {
  const [db, real, errors] = [await memory(t), jsonFiles(temporaryDirectory(t)), []]
  for (const name of ['kept', 'secret']) await (await db.store(name)).put('k', 1)
  class Options {
    #errors = errors
    get stores() {
      return ['kept']
    }
    onError({ message }) {
      this.#errors.push(message)
    }
  }
  const apply = (batch) => (errors.length === 0 ? Promise.reject(new Error('away')) : real.apply(batch))
  const copy = await mirror(db, { ...real, apply }, new Options())
  await copy.caughtUp()
  await copy.close()
  t.deepEqual([await restoreFrom(await memory(t), real), errors], [1, ['away']])
})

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
