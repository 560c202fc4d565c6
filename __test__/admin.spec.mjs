import { once } from 'node:events'
import { readdirSync, writeFileSync } from 'node:fs'
import { createServer, request as httpRequest } from 'node:http'
import { join } from 'node:path'
import { adminHandler } from 'cairnkv/admin'
import { relation } from 'cairnkv/relation'
import express from 'express'
import fastify from 'fastify'
import { runBenchmark } from '../dist/src/layers/shared/benchmark.js'
import { contents, gate, rejects, storeWith, throws, times, until } from './support/checks.mjs'
import { assertSound, eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

const token = 'a-long-secret'
const memory = (t) => openForTest(t, { engine: 'memory' })

/** Each gives a server, not yet listening, with the routes below /admin. */
const frameworks = {
  'node:http': (db, options) => createServer(adminHandler(db, { ...options, prefix: '/admin' })),
  Express: (db, options) => createServer(express().use('/admin', adminHandler(db, options))),
  'Express with a body parser': (db, options) =>
    createServer(express().use(express.json()).use('/admin', adminHandler(db, options))),
  async Fastify(db, options) {
    const app = fastify().all('/admin/*', adminHandler(db, options))
    await app.ready()
    return app.server
  },
}

/** Gives a client that, unlike `fetch`, sends a path exactly as it is written. */
async function serve(t, db, options = {}, framework = 'node:http') {
  const server = await frameworks[framework](db, { token, ...options })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => void server.close().closeAllConnections())
  return async (method, path, { body, headers = { authorization: `Bearer ${token}` }, signal } = {}) => {
    const type = body === undefined ? {} : { 'content-type': 'application/json' }
    const place = { host: '127.0.0.1', port: server.address().port, path: `/admin${path}` }
    const request = httpRequest({ ...place, method, signal, agent: false, headers: { ...type, ...headers } })
    request.end(typeof body === 'object' ? JSON.stringify(body) : body)
    const [response] = await once(request, 'response')
    const text = Buffer.concat(await response.toArray()).toString()
    const json = text.startsWith('{') ? JSON.parse(text) : undefined
    return { status: response.statusCode, headers: response.headers, text, json }
  }
}

const routes = [
  ['GET', '/stats'],
  ['POST', '/backup'],
  ['DELETE', '/stores/notes'],
  ['POST', '/reset'],
  ['POST', '/benchmark'],
]

for (const framework of Object.keys(frameworks)) {
  inMode('memory', `on ${framework}, each route does its work`, async (t) => {
    const db = await memory(t)
    const notes = await storeWith(db, 'notes', { a: 1, b: 2 })
    const odd = await storeWith(db, 'a/b é%', { c: 3 })
    const [backupDirectory, resets] = [join(temporaryDirectory(t), 'new'), []]
    const call = await serve(t, db, { backupDirectory, onReset: (event) => resets.push(event) }, framework)

    t.deepEqual((await call('GET', '/stats')).json.stores[1], { name: 'notes', records: 2 })
    t.like(await call('HEAD', '/stats'), { status: 200, text: '', headers: { 'cache-control': 'no-store' } })

    const backups = [(await call('POST', '/backup')).json, (await call('POST', '/backup')).json]
    t.deepEqual(backups[0], { name: backups[0].name, records: 3 })
    t.deepEqual(readdirSync(backupDirectory).sort(), backups.map(({ name }) => name).sort())
    const copy = await openForTest(t, join(backupDirectory, backups[0].name))
    t.deepEqual(await contents(await copy.store('notes')), { a: 1, b: 2 })

    const size = { records: 50, valueBytes: 7, batchSize: 20 }
    const { json: rates } = await call('POST', '/benchmark', { body: size })
    t.like(rates, size)
    t.true(Object.values(rates).every((rate) => Number.isFinite(rate) && rate > 0))
    t.deepEqual(await db.storeNames(), [odd.name, 'notes'])

    t.deepEqual((await call('DELETE', `/stores/${encodeURIComponent(odd.name)}`)).json, { reset: [odd.name] })
    t.deepEqual([await odd.count(), await notes.count()], [0, 2])
    t.deepEqual((await call('POST', '/reset')).json, { reset: [odd.name, 'notes'] })
    t.is(await notes.count(), 0)
    t.deepEqual(resets, [{ store: odd.name }, { store: undefined }])
  })

  inMode('memory', `on ${framework}, a bad request gets its status and changes nothing`, async (t) => {
    const db = await memory(t)
    await storeWith(db, 'notes', { a: 1 })
    const backupDirectory = temporaryDirectory(t)
    const call = await serve(t, db, { backupDirectory }, framework)
    const { sequence } = await db.stats()

    for (const [method, path] of [...routes, ['GET', '/nothing']]) {
      for (const wrong of [undefined, 'Bearer', `Bearer ${token}x`, 'Bearer a', token, `Basic ${token}`]) {
        const answer = await call(method, path, { headers: wrong ? { authorization: wrong } : {} })
        t.like(answer, { status: 401, headers: { 'www-authenticate': 'Bearer' } })
      }
    }
    for (const [allow, path] of routes.slice(1))
      t.like(await call('GET', path), { status: 405, headers: { allow } })
    for (const [status, method, path, body] of [
      [405, 'POST', '/stats'],
      [404, 'GET', '/nothing'],
      [404, 'DELETE', '/stores/missing'],
      [404, 'DELETE', '/stores/'],
      [404, 'DELETE', '/stores'],
      [404, 'POST', '/backup/elsewhere'],
      [400, 'DELETE', '/stores/%ff'],
      [400, 'POST', '/reset?store=notes'],
      [400, 'POST', '/reset', { store: 'notes' }],
      [400, 'POST', '/backup', { directory: join(backupDirectory, 'mine') }],
      [400, 'POST', '/benchmark', '{'],
      [400, 'POST', '/benchmark', []],
      [400, 'POST', '/benchmark', { records: '10' }],
      [400, 'POST', '/benchmark', { records: 0 }],
      [400, 'POST', '/benchmark', { records: 1_000_001 }],
      [400, 'POST', '/benchmark', { records: 1000, valueBytes: 1 << 20 }],
      [400, 'POST', '/benchmark', { records: 100_000, batchSize: 1 }],
      [400, 'POST', '/benchmark', { store: 'notes' }],
      [413, 'POST', '/benchmark', `{${' '.repeat(5000)}}`],
    ]) {
      t.is((await call(method, path, { body })).status, status, `${method} ${path} ${JSON.stringify(body)}`)
    }
    t.is((await db.stats()).sequence, sequence)
    t.deepEqual(readdirSync(backupDirectory), [])
  })
}

inMode('memory', 'a body with no stated length is bounded too', async (t) => {
  const call = await serve(t, await memory(t))
  const headers = { authorization: `Bearer ${token}`, 'transfer-encoding': 'chunked' }
  t.is((await call('POST', '/reset', { headers, body: `{${' '.repeat(5000)}}` })).status, 413)
  t.is((await call('POST', '/reset', { headers, body: '{}' })).status, 200)
})

inMode('memory', 'a handler cannot be made without a usable token or authorize', async (t) => {
  const db = await memory(t)
  const bad = [
    undefined,
    token,
    {},
    { token: undefined },
    { token: '' },
    { token: null },
    { token: `${token}\n` },
  ]
  for (const options of [...bad, { authorize: true }, { token: '', authorize: () => true }, { tokn: token }])
    t.false(throws(t, 'INVALID_OPTION', () => adminHandler(db, options)).message.includes(token))
  throws(t, 'INVALID_PATH', () => adminHandler(db, { token, backupDirectory: '' }))
})

inMode('memory', 'authorize admits only by giving true, and with a token both must pass', async (t) => {
  const db = await memory(t)
  const authorize = async ({ headers }) => JSON.parse(headers.verdict)
  const call = await serve(t, db, { token: undefined, authorize, onError() {} })
  const statusOf = async (client, headers) => (await client('POST', '/reset', { headers })).status
  for (const [verdict, status] of Object.entries({ true: 200, false: 401, '"yes"': 401, throws: 500 }))
    t.is(await statusOf(call, { verdict }), status)
  t.is(await statusOf(call, { verdict: 'true', 'sec-fetch-site': 'cross-site' }), 401)

  const both = await serve(t, db, { authorize })
  t.is(await statusOf(both, { verdict: 'true' }), 401)
  t.is(await statusOf(both, { verdict: 'false', authorization: `Bearer ${token}` }), 401)
  t.is(await statusOf(both, { verdict: 'true', authorization: `bearer ${token}` }), 200)
})

inMode('memory', 'while a job runs the others are 409, through any handler, and stats go on', async (t) => {
  const db = await memory(t)
  await db.store('notes')
  const [entered, leave] = [gate(), gate()]
  const call = await serve(t, db, { onReset: () => (entered.release(), leave.released) })
  const other = await serve(t, db, { backupDirectory: temporaryDirectory(t) })
  const first = call('POST', '/reset')
  await entered.released
  for (const [method, path] of routes) t.is((await other(method, path)).status, method === 'GET' ? 200 : 409)
  leave.release()
  t.is((await first).status, 200)
  t.is((await other('POST', '/backup')).status, 200)
  t.is((await call('POST', '/backup')).status, 404)
})

inMode('btree', 'a failure goes to onError, and the caller sees only its code', async (t) => {
  const directory = temporaryDirectory(t)
  const db = await openForTest(t, join(directory, 'db'))
  const notes = await storeWith(db, 'notes', { a: 1 })
  const backupDirectory = join(directory, 'private')
  writeFileSync(backupDirectory, '')
  const errors = []
  const onReset = () => Promise.reject(new Error('a private password'))
  const call = await serve(t, db, { backupDirectory, onReset, onError: (error) => errors.push(error) })

  const answers = [await call('POST', '/backup'), await call('POST', '/reset')]
  t.like(answers, [{ status: 500 }, { status: 500, json: { error: { code: 'ON_RESET_FAILED' } } }])
  for (const { text } of answers) t.notRegex(text, /private/)
  t.deepEqual(
    errors.map(({ message }) => message.includes('private')),
    [true, true],
  )
  t.is(await notes.count(), 0)

  await db.close()
  t.like(await call('GET', '/stats'), { status: 503, json: { error: { code: 'CLOSED' } } })
  const reader = await serve(t, await openForTest(t, join(directory, 'db'), { readOnly: true }), {
    onError() {},
  })
  t.is((await reader('POST', '/reset')).status, 403)
  t.is((await reader('POST', '/benchmark')).status, 403)
})

eachEngine('after a reset and a benchmark, handles, indexes and relations go on working', async (t, db) => {
  const codec = { name: 'own', encode: (pet) => Buffer.from(pet), decode: (bytes) => `${Buffer.from(bytes)}` }
  const indexes = { email: { on: 'email', unique: true }, first: (user) => user.email[0] }
  const users = await db.store('users', { indexes, cache: { maxEntries: 10 } })
  const pets = await db.store('pets', { codec })
  const owns = await relation(db, 'owns', { from: users, to: pets, codec: 'string' })
  const hits = await db.counters('hits')
  await (await db.counters('$mirror')).add('id')
  const fill = async () => {
    const id = await users.insert({ email: 'a@example.com' })
    await Promise.all([pets.put('rex', 'dog'), hits.add('home'), users.get(id)])
    await owns.add(id, 'rex', 'since May')
    return id
  }
  const counts = async () => (await db.stats()).stores.map(({ name, records }) => `${name} ${records}`).join()
  const call = await serve(t, db)
  const catalog = await db.describe()

  const first = await fill()
  t.is((await call('DELETE', '/stores/users')).status, 200)
  t.is(await counts(), '$mirror 1,hits 1,owns 0,pets 1,users 0')
  const second = await fill()
  t.is((await call('POST', '/reset')).status, 200)
  t.is((await call('POST', '/benchmark', { body: { records: 20 } })).status, 200)
  t.is(await counts(), '$mirror 1,hits 0,owns 0,pets 0,users 0')
  t.is(await users.get(second), undefined)
  t.deepEqual(await db.describe(), catalog)

  const third = await fill()
  t.true(first < second && second < third)
  t.deepEqual(await users.by('first').keys({ eq: 'a' }).toArray(), [third])
  await rejects(t, 'UNIQUE_VIOLATION', () => users.insert({ email: 'a@example.com' }))
  t.deepEqual(await owns.targetRecords(third), [['rex', 'dog']])
  t.is(await hits.get('home'), 1)
})

inMode('memory', 'a reset fires delete triggers with real values, and a veto undoes all of it', async (t) => {
  const db = await memory(t)
  const codec = {
    name: 'own',
    encode: (text) => Buffer.from(text),
    decode: (bytes) => `${Buffer.from(bytes)}`,
  }
  const first = await storeWith(db, 'a', { one: 1 })
  const last = await storeWith(db, 'z', { two: 'keep' }, { codec })
  const errors = []
  const stop = last.before('delete', ({ previous }) => Promise.reject(new Error(previous)))
  const call = await serve(t, db, { onError: (error) => errors.push(error.message) })
  t.is((await call('POST', '/reset')).status, 500)
  t.deepEqual([errors, await first.count(), await last.count()], [['keep'], 1, 1])
  stop()
  t.is((await call('POST', '/reset')).status, 200)
})

inMode(
  'memory',
  'resets get through while the application writes, and fail none of its writes',
  async (t) => {
    const db = await memory(t)
    const notes = await db.store('notes', { indexes: { n: 'n' } })
    const call = await serve(t, db)
    let isWriting = true
    const writers = times(4, async () => {
      for (let n = 0; ; n++) {
        await notes.insert({ n })
        if (!isWriting) return
      }
    })
    for (let round = 0; round < 10; round++) t.is((await call('POST', '/reset')).status, 200)
    isWriting = false
    await Promise.all(writers)
    await assertSound(db)
  },
)

inMode('memory', 'hanging up stops a benchmark and drops its store', async (t) => {
  const db = await memory(t)
  const call = await serve(t, db, { onError: (error) => t.fail(error.message) })
  const hangUp = new AbortController()
  const answer = call('POST', '/benchmark', { body: { records: 1e6, batchSize: 100 }, signal: hangUp.signal })
  await until('it has begun', async () => (await db.storeNames()).length === 1)
  hangUp.abort()
  await t.throwsAsync(answer, { name: 'AbortError' })
  await until('it has ended', async () => (await db.storeNames()).length === 0)
  t.true((await db.stats()).commits < 10_000)
})

inMode('memory', 'a benchmark commits what was asked, and drops only abandoned scratch stores', async (t) => {
  const db = await memory(t)
  const scratch = (began) => `$bench-${began}-00000000-0000-4000-8000-000000000000`
  const kept = ['$bench', scratch(Date.now()), 'bench']
  for (const name of [...kept, scratch(Date.now() - 7_200_000)]) await db.store(name)
  await runBenchmark(db, { records: 1 })
  t.deepEqual(await db.storeNames(), kept)
  const { commits } = await db.stats()
  await runBenchmark(db, { records: 25, batchSize: 10 })
  t.is((await db.stats()).commits - commits, 5, 'three batches, the creation and the drop')
  await rejects(t, 'INVALID_OPTION', () => runBenchmark(db, { valueBytes: 1.5 }))
})
