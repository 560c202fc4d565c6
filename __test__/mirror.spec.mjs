import { execFile } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { jsonFiles, mirror, restoreFrom, sqlTables } from 'cairnkv/mirror'
import { relation } from 'cairnkv/relation'
import { until } from './support/checks.mjs'
import { assertSound, eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

const memory = (t) => openForTest(t, { engine: 'memory' })
const inMemory = (title, body) => inMode('memory', title, async (t) => body(t, await memory(t)))
const url = {
  name: 'url',
  encode: (value) => Buffer.from(value.href),
  decode: (bytes) => new URL(Buffer.from(bytes).toString()),
}

/** Files that note each batch, and call `before` ahead of it. */
function watched(t, overrides) {
  const files = jsonFiles(temporaryDirectory(t))
  const backend = {
    ...files,
    ops: [],
    async apply(batch) {
      await backend.before?.(batch)
      await files.apply(batch)
      backend.ops.push(...batch.stores.map(({ name, op }) => `${op} ${name}`))
    },
    ...overrides,
  }
  return backend
}

async function held(backend, store) {
  const found = {}
  for await (const { key, value } of backend.read(store)) found[key] = value
  return found
}

async function mirrorOnce(db, backend, options) {
  const copy = await mirror(db, backend, options)
  await copy.caughtUp()
  await copy.close()
}

async function contents(db) {
  const all = []
  for (const description of await db.describe()) {
    const { name, kind, codec } = description
    if (name === '$mirror') continue
    const options = {
      codec: /^url|\?$/.test(codec) ? { name: codec, encode: (b) => b, decode: (b) => b } : codec,
    }
    const records = await db.view(async (tx) => {
      const table = await { store: tx.store, counters: tx.counters, relation: tx.edges }[kind].call(
        tx,
        name,
        options,
      )
      return table.records().toArray()
    })
    all.push([description, records.map(({ key, value, expiresAt }) => [key, value, expiresAt])])
  }
  return all
}

async function assertRestores(t, db, backend) {
  const restored = await memory(t)
  await restoreFrom(restored, backend)
  t.deepEqual(await contents(restored), await contents(db))
  await assertSound(restored)
  return restored
}

async function fill(db) {
  const users = await db.store('users', { indexes: { city: 'at.city', mail: { on: 'mail', unique: true } } })
  await users.put('ada', { mail: 'a', at: { city: 'London' } }, { ttl: 3_600_000 })
  await users.put('bob', { mail: 'b', seen: new Map([[1n, new Date(5)]]) })
  const links = await db.store('links', { codec: url })
  await links.put([7n, 'home'], new URL('https://example.com/'))
  const shared = { n: 1 }
  await (await db.store('graphs', { codec: 'v8' })).put(1, [shared, shared, Object(1)])
  await (await db.counters('hits')).add('/', 3, { ttl: 3_600_000 })
  await (
    await relation(db, 'friends', { from: users, to: users, twoWay: true })
  ).add('ada', 'bob', { since: 1 })
  await (
    await relation(db, 'bookmarks', { from: users, to: links.under(7n), codec: 'string' })
  ).add('bob', 'home', 'x')
  await db.store('empty')
  return users
}

eachEngine('everything that is written after the copy can be restored', async (t, db) => {
  const backend = watched(t)
  const copy = await mirror(db, backend)
  await copy.caughtUp()
  const users = await fill(db)
  await copy.caughtUp()
  await assertRestores(t, db, backend)
  await users.delete('bob')
  await db.dropStore('graphs')
  await copy.caughtUp()
  await assertRestores(t, db, backend)
  await copy.close()
})

inMemory('a backend that is added late gets all that exists', async (t, db) => {
  await fill(db)
  const backend = watched(t)
  await mirrorOnce(db, backend)
  const restored = await assertRestores(t, db, backend)
  t.is((await (await restored.store('links', { codec: url })).get([7n, 'home'])).host, 'example.com')
  t.is((await (await restored.store('users')).by('city').get('London')).mail, 'a')
  const [first, second] = await (await restored.store('graphs', { codec: 'v8' })).get(1)
  t.is(first, second)
})

inMemory('clearing, dropping and making again reach the backend, edges included', async (t, db) => {
  const users = await fill(db)
  const backend = watched(t)
  await mirrorOnce(db, backend)
  await users.clear()
  await users.put('eve', { mail: 'a' })
  await db.dropStore('links')
  await db.dropStore('hits')
  await (await db.store('hits', { codec: 'string' })).put('now', 'text')
  await mirrorOnce(db, backend)
  await assertRestores(t, db, backend)
  t.deepEqual(await held(backend, 'friends'), {})
})

inMemory('what has expired since is not restored, and nor are its edges', async (t, db) => {
  await fill(db)
  const backend = watched(t)
  await mirrorOnce(db, backend)
  async function* read(store) {
    for await (const record of backend.read(store))
      yield record.key === 'ada' ? { ...record, expiresAt: 1 } : record
  }
  const restored = await memory(t)
  await restoreFrom(restored, { ...backend, read })
  t.deepEqual(await (await restored.store('users')).keys().toArray(), ['bob'])
  t.is(await (await relation(restored, 'friends')).count(), 0)
})

inMemory('a failing backend is reported, holds back no one, and then misses nothing', async (t, db) => {
  const notes = await db.store('notes')
  const [x, y, errors, down] = [watched(t), watched(t), [], new Error('down')]
  const copyX = await mirror(db, x)
  const copyY = await mirror(db, y, { onError: (error) => errors.push(error), maxRetryDelay: 5 })
  await copyY.caughtUp()
  y.before = () => Promise.reject(down)
  await notes.put('a', 1)
  await until('Y has been retried', () => errors.length > 1)
  await notes.put('b', 2)
  await copyX.caughtUp()
  t.deepEqual([await held(x, 'notes'), await held(y, 'notes')], [{ a: 1, b: 2 }, {}])
  await t.throwsAsync(copyY.caughtUp({ signal: AbortSignal.timeout(5) }), { code: 'ABORTED' })
  y.before = undefined
  await copyY.caughtUp()
  t.deepEqual(await held(y, 'notes'), { a: 1, b: 2 })
  t.deepEqual([...new Set(errors)], [down])
})

inMode('btree', 'a restart resumes from the position, and a gap in the log brings a new copy', async (t) => {
  const [path, backend] = [temporaryDirectory(t), watched(t)]
  const life = async (work) => {
    const db = await openForTest(t, path)
    await work(await db.store('notes'), db)
    await mirrorOnce(db, backend)
    await db.close()
    return backend.ops.splice(0)
  }
  t.deepEqual(await life((notes) => notes.put('a', 1)), ['replace notes'])
  t.deepEqual(await life((notes) => notes.put('b', 2).then(() => notes.put('c', 3))), ['update notes'])
  t.deepEqual(await life((notes, db) => db.setChangeLog(false).then(() => notes.delete('a'))), [
    'replace notes',
  ])
  t.deepEqual(await held(backend, 'notes'), { b: 2, c: 3 })
})

inMemory(
  'writes made during the copy follow it, and a long backlog is cut only between commits',
  async (t, db) => {
    const [notes, backend, seen] = [await db.store('notes'), watched(t), []]
    const big = 'x'.repeat(5 << 20)
    backend.before = async () => {
      backend.before = async () => seen.push(Object.keys(await held(backend, 'notes')))
      await notes.putMany([
        ['a', big],
        ['b', big],
        ['c', ''],
      ])
      await notes.put('d', '')
    }
    const copy = await mirror(db, backend)
    await copy.caughtUp()
    await copy.caughtUp()
    t.deepEqual(seen, [[], ['a', 'b', 'c']])
    t.deepEqual(Object.keys(await held(backend, 'notes')), ['a', 'b', 'c', 'd'])
  },
)

inMemory("another database neither trusts a backend's position nor wipes it", async (t, db) => {
  const [x, y] = [watched(t), watched(t)]
  await (await db.store('notes')).put('a', 1)
  for (const backend of [x, y]) await mirrorOnce(db, backend)

  const other = await memory(t)
  await t.throwsAsync(mirror(other, x), { code: 'MIRROR_MISMATCH' })
  t.is(await restoreFrom(other, x), 1)
  await t.throwsAsync(restoreFrom(other, x), { code: 'STORE_EXISTS' })
  await (await other.store('notes')).put('b', 2)
  for (const backend of [x, y]) await mirrorOnce(other, backend)
  t.deepEqual(await held(y, 'notes'), { a: 1, b: 2 })

  await mirrorOnce(await memory(t), x, { overwrite: true })
  t.deepEqual(await held(x, 'notes'), {})
})

inMemory(
  'an interrupted copy leaves the old one if the backend is atomic, and else cannot be restored',
  async (t, db) => {
    await (await db.store('notes')).put('a', 1)
    const [atomic, plain] = [watched(t), watched(t, { atomic: false })]
    for (const backend of [atomic, plain]) {
      await mirrorOnce(db, backend)
      backend.before = ({ stores }) => stores.length > 0 && Promise.reject(new Error('cut'))
      let failed = false
      const copy = await mirror(db, backend, { overwrite: true, onError: () => (failed = true) })
      await until('the copy has failed', () => failed)
      await copy.close()
    }
    t.is(await restoreFrom(await memory(t), atomic), 1)
    await t.throwsAsync(restoreFrom(await memory(t), plain), { code: 'MIRROR_INCOMPLETE' })
  },
)

inMemory('only the chosen stores are mirrored, and a wider choice copies the rest', async (t, db) => {
  await fill(db)
  const backend = watched(t)
  const copy = await mirror(db, backend, { stores: ['hits', 'later'] })
  await (await db.store('later')).put('k', 1)
  await until('the write arrives unasked', () => backend.ops.includes('replace later'))
  await copy.close()
  t.deepEqual(await held(backend, 'users'), {})
  await mirrorOnce(db, backend)
  await assertRestores(t, db, backend)
  await t.throwsAsync(mirror(db, backend, { stores: ['friends'] }), {
    code: 'INVALID_OPTION',
    message: /"users"/,
  })
})

inMemory('closing the database ends a mirror quietly', async (t, db) => {
  const [backend, errors] = [watched(t), []]
  const copy = await mirror(db, backend, { onError: (error) => errors.push(error) })
  await copy.caughtUp()
  await t.throwsAsync(mirror(db, backend), { code: 'BUSY' })
  await db.close()
  await sleep(10)
  await t.throwsAsync(copy.caughtUp(), { code: 'CLOSED' })
  await copy.close()
  t.deepEqual(errors, [])
})

inMode('memory', 'neither an idle mirror nor a failing one keeps the process alive', async (t) => {
  const program = `
    import { open } from 'cairnkv'
    import { jsonFiles, mirror } from 'cairnkv/mirror'
    const db = await open({ engine: 'memory' })
    const files = jsonFiles(process.argv[1])
    const failing = { ...files, checkpoint: () => Promise.reject(new Error('down')) }
    await mirror(db, failing, { onError() {} })
    await (await mirror(db, files)).caughtUp()
    console.log('done')`
  const args = ['--input-type=module', '-e', program, temporaryDirectory(t)]
  const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 60_000 })
  t.is(stdout, 'done\n')
})

inMemory('the stand-in for a custom codec does not leak into the change log of the handle', async (t, db) => {
  await (await db.store('links', { codec: url })).put('k', new URL('https://example.com/'))
  const [backend, restored] = [watched(t), await memory(t)]
  await mirrorOnce(db, backend)
  await restored.setChangeLog({ keepMs: 60_000 })
  await restoreFrom(restored, backend)
  await t.throwsAsync(restored.changes().next(), { code: 'DECODE_FAILED' })
  const { value: change } = await restored.changes({ customCodecs: 'bytes' }).next()
  t.is(Buffer.from(change.value).toString(), 'https://example.com/')
})

inMemory('bad arguments are refused', async (t, db) => {
  const invalid = { code: 'INVALID_OPTION' }
  await t.throwsAsync(mirror(db, {}), invalid)
  await t.throwsAsync(restoreFrom({}, watched(t)), invalid)
  await t.throwsAsync(mirror(db, watched(t), { stores: 'users' }), invalid)
  t.throws(() => jsonFiles(''), invalid)
  t.throws(() => sqlTables({}), invalid)
})
