import test from 'ava'
import { CairnError } from 'cairnkv'
import { contents, gate, keysOf, outcome, rejects, storeWith, throws } from './support/checks.mjs'
import { eachEngine, openForTest } from './support/modes.mjs'

const strict = { options: { strict: true } }

eachEngine('eq: undefined is refused, and other undefined bounds are optional filters', async (t, db) => {
  const orders = await storeWith(
    db,
    'orders',
    { a: { user: 1 }, b: { user: 2 } },
    { indexes: { user: 'user' } },
  )
  for (const scan of ['keys', 'values', 'entries'])
    throws(t, 'INVALID_OPTION', () => orders.by('user')[scan]({ eq: undefined, gte: 0 }))
  const error = await rejects(t, 'INVALID_OPTION', () => orders.by('user').count({ eq: undefined }))
  t.like(error, { store: 'orders', index: 'user' })
  t.deepEqual(await keysOf(orders.by('user'), { gt: undefined }), ['a', 'b'])
  t.deepEqual(await keysOf(orders, { gt: undefined, prefix: undefined }), ['a', 'b'])
})

eachEngine('a clear whose given bounds are all undefined removes nothing', async (t, db) => {
  const notes = await storeWith(db, 'notes', { a: 1, b: 2 })
  const hits = await db.counters('hits')
  await hits.add('a')
  for (const range of [{ prefix: undefined }, { gte: undefined, lt: undefined }]) {
    for (const target of [notes, hits, notes.under('a')])
      await rejects(t, 'INVALID_OPTION', () => target.clear(range))
    await rejects(t, 'INVALID_OPTION', () => db.transaction((tx) => notes.in(tx).clear(range)))
  }
  t.deepEqual([await notes.count(), await hits.get('a')], [2, 1])
  await notes.clear({ gte: undefined, lt: 'b' })
  t.deepEqual(await keysOf(notes), ['b'])
  await notes.clear({})
  t.is(await notes.count(), 0)
})

eachEngine('an update may not change a key field that matched', async (t, db) => {
  const users = await db.store('users', { key: 'id' })
  for (const view of [users, users.under('acme')]) {
    await view.save({ id: 'a', n: 0 })
    for (const change of [(user) => ({ ...user, id: 'b' }), (user) => Object.assign(user, { id: 'b' })]) {
      await rejects(t, 'INVALID_VALUE', () => view.update('a', change))
      await rejects(t, 'INVALID_VALUE', () => db.transaction((tx) => view.in(tx).update('a', change)))
    }
    t.deepEqual(await view.update('a', (user) => ({ ...user, n: 1 })), { id: 'a', n: 1 })
  }
  await rejects(t, 'INVALID_VALUE', () => users.update(['acme', 'a'], () => ({ id: 'b' })))
  await users.put('alias', { id: 'a' })
  t.deepEqual(await users.update('alias', () => ({ id: 'c' })), { id: 'c' })
})

eachEngine(
  'under strict, no write stores a value that names another key',
  async (t, db) => {
    const schema = { '~standard': { validate: async (value) => ({ value }) } }
    for (const [name, options] of [
      ['plain', {}],
      ['checked', { schema }],
    ]) {
      const users = await db.store(name, { key: 'id', ...options })
      await users.putMany([
        ['a', { id: 'a' }],
        [['acme', 'b'], { id: 'b' }],
        ['nameless', {}],
      ])
      const before = await contents(users)
      for (const write of [
        () => users.put('a', { id: 'b' }),
        () => users.replace('a', { id: 'b' }),
        () => users.update('nameless', () => ({ id: 'b' })),
        () =>
          users.putMany([
            ['c', { id: 'c' }],
            ['a', { id: 'b' }],
          ]),
        () => db.transaction((tx) => users.in(tx).under('acme').put('a', { id: 'b' })),
      ]) {
        t.is((await rejects(t, 'INVALID_VALUE', write)).store, name)
      }
      t.deepEqual(await contents(users), before)
    }
  },
  strict,
)

eachEngine(
  'strict turns on strictTransactions',
  async (t, db) => {
    const notes = await db.store('notes')
    await rejects(t, 'OUTSIDE_TRANSACTION', () => db.transaction(() => notes.put('a', 1)))
  },
  strict,
)

eachEngine(
  'under strict, the stack of a failed write names its caller',
  async (t, db) => {
    const users = await storeWith(
      db,
      'users',
      { a: { n: 1 }, b: { n: 2 } },
      { key: 'id', indexes: { n: { on: 'n', unique: true } } },
    )
    const manual = await db.begin()
    await users.in(manual).put('c', { n: 1 })
    for (const write of [
      () => users.put('c', { n: 1 }),
      () => users.putMany([['c', { n: 1 }]]),
      () => users.insert({ id: 'a' }),
      () => users.replace('c', {}),
      () => users.update('b', () => ({ n: 1 })),
      () => users.delete('c', { mustExist: true }),
      () => db.transaction((tx) => users.in(tx).put('c', { n: 1 })),
      () => db.store('users', { mustNotExist: true }),
      () => manual.commit(),
    ]) {
      const { stack } = await (function checkout() {
        return write().catch((error) => error)
      })()
      t.regex(stack, /at checkout .*guards\.spec/, String(write))
    }
  },
  strict,
)

eachEngine('errors carry the store, index and key that they are about', async (t, db) => {
  const indexes = { mail: { on: 'mail', unique: true }, size: { on: (user) => user.mail.length } }
  const users = await db.store('users', { indexes })
  const acme = users.under('acme')
  await acme.put(1, { mail: 'a' })
  const schema = { '~standard': { validate: () => ({ issues: [{ message: 'no' }] }) } }
  const picky = await db.store('users', { schema })
  const dropped = await db.store('dropped')
  await db.dropStore('dropped')
  const loser = await db.begin()
  await acme.in(loser).update(1, (user) => user)
  await acme.put(1, { mail: 'a' })
  const [one, two] = [1, 2].map((id) => ({ store: 'users', key: ['acme', id] }))
  for (const [code, call, fields] of [
    ['UNIQUE_VIOLATION', () => acme.put(2, { mail: 'a' }), { ...two, index: 'mail' }],
    ['INVALID_VALUE', () => acme.put(2, {}), { ...two, index: 'size' }],
    ['KEY_TOO_LARGE', () => acme.put(2, { mail: 'a'.repeat(5000) }), { ...two, index: 'mail' }],
    ['INVALID_VALUE', () => acme.put(2, { mail() {} }), two],
    ['INVALID_VALUE', () => picky.under('acme').put(2, {}), two],
    ['NOT_FOUND', () => acme.getOrThrow(2), two],
    ['NOT_FOUND', () => acme.replace(2, { mail: 'b' }), two],
    ['VERSION_MISMATCH', () => acme.delete(1, { ifVersion: null }), one],
    ['CONFLICT', () => loser.commit(), one],
    ['INDEX_NOT_FOUND', () => users.by('nope').get(1), { store: 'users', index: 'nope' }],
    [
      'INDEX_MISMATCH',
      () => db.store('users', { indexes: { mail: 'x' } }),
      { store: 'users', index: 'mail' },
    ],
    ['CODEC_MISMATCH', () => db.store('users', { codec: 'json' }), { store: 'users' }],
    ['STORE_NOT_FOUND', () => dropped.get(1), { store: 'dropped' }],
    ['STORE_NOT_FOUND', () => dropped.put(1, 1), { store: 'dropped' }],
    ['INVALID_OPTION', () => db.compact({ timeout: -1 }), {}],
  ]) {
    t.deepEqual({ ...(await rejects(t, code, call)) }, { name: 'CairnError', code, ...fields })
  }
})

eachEngine('a store opens with the codec that it was made with', async (t, db) => {
  const custom = {
    name: 'shout',
    encode: (text) => Buffer.from(text),
    decode: (bytes) => `${Buffer.from(bytes)}!`,
  }
  await storeWith(db, 'books', { a: { at: new Date(0) } }, { codec: 'json' })
  await storeWith(db, 'calls', { a: 'hey' }, { codec: custom })
  t.deepEqual(await (await db.store('books')).get('a'), { at: '1970-01-01T00:00:00.000Z' })
  t.is(await db.transaction(async (tx) => (await tx.store('calls')).get('a')), 'hey!')
  await rejects(t, 'CODEC_MISMATCH', () => db.store('books', { codec: 'msgpack' }))
  await rejects(t, 'STORE_EXISTS', () => db.store('books', { mustNotExist: true }))
})

eachEngine(
  'a custom codec that this handle was never given is CODEC_MISMATCH',
  async (t, db, { reopen }) => {
    await db.store('calls', { codec: { name: 'raw', encode: (bytes) => bytes, decode: (bytes) => bytes } })
    const reopened = await reopen()
    t.regex((await rejects(t, 'CODEC_MISMATCH', () => reopened.store('calls'))).message, /raw/)
  },
  { needs: ['durable'] },
)

/** Runs `outer` on a transaction while a savepoint that has put `k` is open, and then undoes the savepoint. */
function besideUndoneSavepoint(db, notes, outer) {
  return db.transaction(async (tx) => {
    const [written, told] = [gate(), gate()]
    const savepoint = tx.transaction(async (inner) => {
      await notes.in(inner).put('k', 1)
      await inner.store('made')
      written.release()
      await told.released
      throw new Error('undo')
    })
    await written.released
    await outer(notes.in(tx), tx).catch(assertOurs)
    told.release()
    await savepoint.catch(() => {})
  })
}

function assertOurs(error) {
  if (!(error instanceof CairnError)) throw error
}

eachEngine('an outer answer that rested on an undone savepoint fails the transaction', async (t, db) => {
  const notes = await db.store('notes')
  for (const outer of [
    (inside) => inside.get('k'),
    (inside) => inside.delete('k'),
    (inside) => inside.deleteMany(['k', 'other']),
    (inside) => inside.expire('k', 1000),
    (inside) => inside.put('k', 2, { ifVersion: null }),
    (_, tx) => tx.dropStore('made'),
    (_, tx) => tx.store('made'),
    (_, tx) => tx.storeNames(),
  ]) {
    t.is(await outcome(besideUndoneSavepoint(db, notes, outer)), 'CONFLICT', String(outer))
  }
  t.is(await outcome(besideUndoneSavepoint(db, notes, (inside) => inside.replace('k', 2))), 'CONFLICT')
  t.deepEqual([await notes.count(), await db.storeNames()], [0, ['notes']])
})

eachEngine('an outer write whose answer an undo does not change is committed', async (t, db) => {
  const notes = await storeWith(db, 'notes', { other: 0 })
  await besideUndoneSavepoint(db, notes, (inside) =>
    Promise.all([inside.delete('other'), inside.put('k', 2)]),
  )
  t.deepEqual(await contents(notes), { k: 2 })
})

test('options that a class provides through getters and methods are not lost', async (t) => {
  class Settings {
    heard = []
    get engine() {
      return 'memory'
    }
    onError(error) {
      this.heard.push(error.message)
    }
  }
  class Range {
    get gte() {
      return 'b'
    }
  }
  const heard = []
  const settings = Object.defineProperty(new Settings(), 'heard', { value: heard, enumerable: false })
  const notes = await (await openForTest(t, settings)).store('notes')
  const changes = notes.watch(new Range())
  notes.after('insert', () => Promise.reject(new Error('late')))
  await notes.putMany([
    ['a', 1],
    ['b', 2],
  ])
  t.is((await changes.next()).value.key, 'b')
  t.deepEqual(heard, ['late', 'late'])
})
