import { join } from 'node:path'
import { restore } from 'cairnkv'
import { live } from 'cairnkv/live'
import { deleteDeep, relation } from 'cairnkv/relation'
import { contents, gate, HOUR, limits, rejects, storeWith, times, until } from './support/checks.mjs'
import { cli, linesOf, on } from './support/cli.mjs'
import { assertSound, eachEngine, openForTest, temporaryDirectory } from './support/modes.mjs'
import { startPeer } from './support/peers.mjs'

const LOGGED = { options: { changeLog: { keepMs: HOUR } } }

/** Each name, with its aliases. */
const namesIn = async (db) =>
  Object.fromEntries((await db.describe()).map(({ name, aliases = [] }) => [name, aliases]))

async function take(feed, count) {
  const changes = []
  while (changes.length < count) changes.push((await feed.next()).value)
  return changes
}

async function logOf(db, options) {
  const lines = []
  for await (const { op, store, key, from } of db.changes({ follow: false, ...options }))
    lines.push([op, store, key ?? from].filter(Boolean).join(' '))
  return lines
}

eachEngine(
  'a renamed store keeps its records, versions, expiry and indexes under both names',
  async (t, db) => {
    const orders = await db.store('orders', { indexes: { user: { on: 'user', unique: true } } })
    await orders.put('a', { user: 'ann' }, { ttl: HOUR })
    const entry = await orders.getEntry('a')
    t.true(await db.renameStore('orders', 'purchases'))
    t.deepEqual(await namesIn(db), { purchases: ['orders'] })
    t.deepEqual(await db.storeNames(), ['purchases'])

    const purchases = await db.store('purchases', { mustExist: true })
    const reopened = await db.store('orders', { mustExist: true })
    t.deepEqual(await purchases.getEntry('a'), entry)
    // Each shape needs a dictionary, which the other name must find.
    await orders.put('b', { user: 'bob', old: true })
    await purchases.put('c', { user: 'cy', fresh: true })
    const all = { a: { user: 'ann' }, b: { user: 'bob', old: true }, c: { user: 'cy', fresh: true } }
    for (const store of [orders, purchases, reopened]) {
      t.deepEqual(await contents(store), all)
      t.deepEqual(await store.by('user').get('bob'), all.b)
      await rejects(t, 'UNIQUE_VIOLATION', () => store.put('d', { user: 'cy' }))
    }
  },
)

eachEngine('a rename may be repeated, undone and followed by another', async (t, db) => {
  const first = await storeWith(db, 'a', { k: { n: 1 } })
  t.false(await db.renameStore('a', 'a'))
  const steps = () => Promise.all([db.renameStore('a', 'b'), db.renameStore('b', 'c')])
  t.deepEqual(await steps(), [true, true])
  t.deepEqual(await steps(), [false, false])
  t.deepEqual(await namesIn(db), { c: ['a', 'b'] })
  t.true(await db.renameStore('c', 'a'))
  t.false(await db.renameStore('c', 'a'))
  t.deepEqual(await namesIn(db), { a: ['b', 'c'] })
  t.true(await db.renameStore('b', 'd'))
  t.true(await db.dropAlias('b'))
  t.false(await db.renameStore('b', 'd'))
  t.deepEqual(await namesIn(db), { d: ['c', 'a'] })
  t.deepEqual(await first.get('k'), { n: 1 })
})

eachEngine('a rename from a missing name or to a taken one changes nothing', async (t, db) => {
  await Promise.all([db.store('a'), db.counters('hits'), db.store('old')])
  await db.renameStore('old', 'new')
  t.like(await rejects(t, 'STORE_NOT_FOUND', () => db.renameStore('typo', 'a')), { store: 'typo' })
  for (const to of ['hits', 'old', 'new'])
    t.like(await rejects(t, 'STORE_EXISTS', () => db.renameStore('a', to)), { store: to })
  await rejects(t, 'STORE_EXISTS', () => db.counters('old'))
  await rejects(t, 'STORE_EXISTS', () => db.store('old', { mustNotExist: true }))
  await rejects(t, 'CODEC_MISMATCH', () => db.store('old', { codec: 'json' }))
  for (const bad of ['', 7, undefined]) await rejects(t, 'INVALID_OPTION', () => db.renameStore('a', bad))
  await rejects(t, 'READ_ONLY', () => db.view((tx) => tx.renameStore('a', 'b')))
  t.deepEqual(await namesIn(db), { a: [], hits: [], new: ['old'] })
  await db.transaction(async (tx) => {
    for (let n = 0; n < limits.aliases; n++) await tx.renameStore('a', `a${n}`)
  })
  await rejects(t, 'INVALID_OPTION', () => db.renameStore('a', 'one more'))
})

eachEngine('dropping an alias frees the name and leaves the records', async (t, db, { durable, reopen }) => {
  for (const drop of ['dropAlias', 'dropStore']) {
    const [from, to] = [`${drop} old`, `${drop} new`]
    const old = await storeWith(db, from, { k: { kept: true } }, { codec: 'msgpack' })
    await db.renameStore(from, to)
    t.false(await db.dropAlias(to))
    t.true(await db[drop](from))
    t.false(await db[drop](from))
    t.like(await rejects(t, 'STORE_NOT_FOUND', () => old.put('k', 1)), { store: from })
    await storeWith(db, from, { k: { other: true } })
    if (durable) db = await reopen()
    t.deepEqual(await contents(await db.store(to)), { k: { kept: true } })
    t.deepEqual(await contents(await db.store(from)), { k: { other: true } })
  }
})

eachEngine('dropping a store drops its aliases', async (t, db) => {
  const old = await storeWith(db, 'a', { k: 1 })
  await db.renameStore('a', 'b')
  await db.dropStore('b')
  await rejects(t, 'STORE_NOT_FOUND', () => old.get('k'))
  t.deepEqual(await namesIn(db), {})
})

eachEngine('a rename commits and rolls back with its transaction', async (t, db) => {
  const a = await storeWith(db, 'a', { k: { n: 1 } })
  const body = async (tx) => {
    await a.in(tx).put('before', { x: 1 })
    await tx.renameStore('a', 'b')
    const b = await tx.store('b')
    await b.put('k', { n: 2, y: 1 })
    t.deepEqual(await a.in(tx).get('k'), { n: 2, y: 1 })
    await a.in(tx).put('k', { n: 3 })
    t.deepEqual(await b.get('k'), { n: 3 })
  }
  await t.throwsAsync(
    db.transaction((tx) => body(tx).then(() => Promise.reject(new Error('no')))),
    { message: 'no' },
  )
  t.deepEqual(await namesIn(db), { a: [] })
  await db.transaction(body)
  t.deepEqual(await contents(await db.store('b')), { before: { x: 1 }, k: { n: 3 } })
})

eachEngine('transactions conflict across names, and not with the rename', async (t, db) => {
  const a = await storeWith(db, 'a', { k: 1, other: 1 })
  const [early, loser] = [await db.begin(), await db.begin()]
  await a.in(early).put('other', (await a.in(early).get('other')) + 1)
  await a.in(loser).put('k', (await a.in(loser).get('k')) + 1)
  await db.renameStore('a', 'b')
  const b = await db.store('b')
  await b.put('k', 10)
  await early.commit()
  await rejects(t, 'CONFLICT', () => loser.commit())
  t.deepEqual(await contents(b), { k: 10, other: 2 })

  const renaming = await db.begin()
  await renaming.renameStore('b', 'c')
  t.is(await (await renaming.store('c')).count(), 2)
  await b.clear()
  await rejects(t, 'CONFLICT', () => renaming.commit())
})

eachEngine('writes keep their call order across names', async (t, db) => {
  const a = await storeWith(db, 'a', { k: 'first' })
  await db.renameStore('a', 'b')
  const b = await db.store('b')
  const race = async (slow, quick) => {
    const { released, release } = gate()
    const writes = [slow.update('k', () => released.then(() => 'updated')), quick.put('k', 'last')]
    await quick.put('other', 1)
    release()
    await Promise.all(writes)
    t.is(await slow.get('k'), 'last')
  }
  await race(a, b)
  await race(b, a)
  await db.transaction((tx) => race(a.in(tx), b.in(tx)))

  const [, opened] = await Promise.all([db.renameStore('b', 'c'), db.store('c')])
  t.is(await opened.get('k'), 'last')
})

eachEngine('triggers and index functions serve every name, and stay with the store', async (t, db) => {
  const fired = []
  const a = await db.store('a', { indexes: { double: { on: (n) => n * 2, unique: true } } })
  const remove = a.before('insert', ({ key }) => void fired.push(`a ${key}`))
  await db.renameStore('a', 'b')
  const b = await db.store('b')
  b.before('insert', ({ key }) => void fired.push(`b ${key}`))
  await a.put('x', 1)
  await b.put('y', 2)
  t.is(await b.by('double').get(4), 2)
  t.deepEqual(fired.splice(0), ['a x', 'b x', 'a y', 'b y'])

  await db.dropAlias('a')
  await (await db.store('a')).put('unrelated', 3)
  await b.put('z', 3)
  remove()
  await b.put('w', 4)
  t.deepEqual(fired.splice(0), ['a z', 'b z', 'b w'])

  await db.dropStore('b')
  await (await db.store('b')).put('again', 1)
  t.deepEqual(fired, ['b again'])
})

eachEngine('a store that takes the place of a dropped one is not read from the old cache', async (t, db) => {
  const cached = await db.store('a', { cache: { maxEntries: 10 } })
  const many = await db.store('a', { cache: { maxEntries: 10 } })
  const next = await db.store('next')
  await db.transaction((tx) => Promise.all([cached.in(tx).put('k', 'old'), next.in(tx).put('k', 'new')]))
  t.deepEqual([await cached.get('k'), await many.get('k')], ['old', 'old'])
  const entry = await next.getEntry('k')
  await db.transaction((tx) => Promise.all([tx.dropStore('a'), tx.renameStore('next', 'a')]))
  t.is(await cached.get('k'), 'new')
  t.deepEqual(await many.getMany(['k']), ['new'])
  t.deepEqual(await cached.getEntry('k'), entry)
  await cached.update('k', (value) => `${value}er`)
  t.is(await cached.get('k'), 'newer')
})

eachEngine(
  'a reader of the change log gets the shape of the name that it asked for',
  async (t, db) => {
    const old = await db.store('a')
    await db.renameStore('a', 'b')
    await db.store('b', {
      version: 2,
      upgrade: { 2: ({ name }) => ({ title: name }) },
      downgrade: { 2: ({ title }) => ({ name: title }) },
    })
    await old.put('k', { name: 'x' })
    t.like(await take(db.changes({ stores: ['a'], follow: false }), 1), [
      { store: 'a', value: { name: 'x' } },
    ])
    t.like(await take(db.changes({ stores: ['b'], follow: false }), 1), [
      { store: 'b', value: { title: 'x' } },
    ])
  },
  LOGGED,
)

eachEngine('counters and relations are renamed, and relations follow their ends', async (t, db) => {
  const hits = await db.counters('hits')
  await hits.add('k', 2)
  await db.renameStore('hits', 'views')
  await hits.add('k', 3)
  t.is(await (await db.counters('views')).get('k'), 5)

  const users = await storeWith(db, 'users', { ann: 1, bob: 2 })
  const pets = await storeWith(db, 'pets', { rex: 3, tom: 4 })
  await (await relation(db, 'owns', { from: users, to: pets })).add('ann', 'rex')
  const owns = await relation(db, 'owns')
  for (const [from, to] of [
    ['users', 'people'],
    ['pets', 'animals'],
    ['owns', 'keeps'],
  ])
    await db.renameStore(from, to)
  const people = await db.store('people')
  await (await relation(db, 'owns', { from: users, to: pets })).add('bob', 'tom')
  const keeps = await relation(db, 'keeps', { from: people, to: pets })
  t.like(
    (await db.describe()).find(({ name }) => name === 'keeps'),
    { from: { store: 'people' }, to: { store: 'animals' } },
  )
  await rejects(t, 'NOT_FOUND', () => owns.add('ann', 'nobody'))
  await db.dropAlias('pets')
  t.deepEqual(await owns.targetRecords('ann'), [['rex', 3]])
  t.is(await deleteDeep(users, 'ann'), 2)
  await people.delete('bob')
  t.is(await keeps.count(), 0)
})

eachEngine('watchers hear the writes under every name, and a drop when their alias goes', async (t, db) => {
  const a = await db.store('a')
  const old = a.watch()
  await db.transaction(async (tx) => {
    await a.in(tx).put('k', { n: 0 })
    await tx.renameStore('a', 'b')
    await (await tx.store('b')).put('k', { n: 1, fresh: true })
  })
  const b = await db.store('b')
  const fresh = b.watch()
  await b.put('l', { m: 2 })
  await a.delete('k')
  await db.dropAlias('a')
  await b.put('last', 3)
  const shared = [
    { op: 'insert', value: { m: 2 } },
    { op: 'delete', key: 'k' },
  ]
  t.like(await take(old, 4), [{ op: 'insert', value: { n: 1, fresh: true } }, ...shared, { op: 'drop' }])
  t.like(await take(fresh, 3), [...shared, { key: 'last' }])
  old.close()
  fresh.close()
})

eachEngine('a live object under the old name follows writes under the new one', async (t, db) => {
  const objects = live(await storeWith(db, 'a', { k: { n: 1 } }))
  const object = await objects.get('k')
  await db.renameStore('a', 'b')
  await (await db.store('b')).put('k', { n: 2 })
  await until('it has the new value', () => object.n === 2)
  t.deepEqual({ ...object }, { n: 2 })
})

eachEngine(
  'a custom codec that one name was opened with serves the others',
  async (t, db) => {
    const codec = {
      name: 'shout',
      encode: (text) => Buffer.from(text),
      decode: (bytes) => `${Buffer.from(bytes)}!`,
    }
    await (await db.store('a', { codec })).put('k', 'hey')
    await db.renameStore('a', 'b')
    await (await db.store('a')).put('l', 'ho')
    const changes = await take(db.changes({ follow: false }), 2)
    t.like(changes, [
      { store: 'a', value: 'hey!' },
      { store: 'b', value: 'ho!' },
    ])
    t.is(await (await db.store('b')).get('k'), 'hey!')
  },
  LOGGED,
)

eachEngine(
  'the change log tells of a rename, and gives a reader the name that it asked for',
  async (t, db, { durable, reopen }) => {
    const a = await storeWith(db, 'a', { k: { n: 1 } })
    await db.renameStore('a', 'b')
    await a.put('l', { m: 1 })
    if (durable) db = await reopen()
    t.deepEqual(await logOf(db, { renames: true }), ['insert a k', 'rename b a', 'insert b l'])
    t.deepEqual(await logOf(db, { stores: ['a'] }), ['insert a k', 'insert a l'])
    t.deepEqual(await logOf(db, { stores: ['b'] }), ['insert b k', 'insert b l'])
    await db.dropAlias('a')
    t.deepEqual(await logOf(db), ['insert a k', 'insert b l'])
    t.deepEqual(await logOf(db, { stores: ['a'] }), ['insert a k', 'insert a l', 'drop a'])
  },
  LOGGED,
)

eachEngine(
  'trimming the log leaves the dictionaries of a store that was renamed and renamed back',
  async (t, db, { reopen }) => {
    await storeWith(db, 'a', { k: { n: 1 } })
    await db.renameStore('a', 'b')
    await db.renameStore('b', 'a')
    await db.setChangeLog({ keepMs: 1 })
    await until('the log is trimmed', () =>
      logOf(db, { renames: true }).then(
        ({ length }) => length === 0,
        () => false,
      ),
    )
    t.deepEqual(await contents(await (await reopen()).store('b')), { k: { n: 1 } })
  },
  { ...LOGGED, needs: ['durable'] },
)

eachEngine('aliases and compression survive a backup and a dump', async (t, db) => {
  const records = times(1500, (n) => [
    n,
    { n, terms: `order ${n} is payable within thirty days of its delivery` },
  ])
  await (await db.store('a', { compression: true })).putMany(records)
  await db.compact()
  t.truthy((await db.stats()).stores[0].compression.dictionaries)
  await db.renameStore('a', 'b')
  const [copy, file, restored] = ['copy', 'dump', 'restored'].map((name) => join(temporaryDirectory(t), name))
  await db.backup(copy)
  await db.dump(file)
  await (await restore(file, restored)).close()
  for (const path of [copy, restored]) {
    const other = await openForTest(t, path)
    t.deepEqual(await namesIn(other), { b: ['a'] })
    t.deepEqual(await (await other.store('a')).entries().toArray(), records)
    await assertSound(other)
  }
})

eachEngine(
  'another process goes on writing under the old name',
  async (t, db, { target }) => {
    const peer = await startPeer(t, target)
    await peer.call('notes', 'put', 'before', { n: 0 })
    const feed = (await db.store('notes')).watch()
    const writes = Promise.all(times(20, (n) => peer.call('notes', 'put', n, { [`field${n}`]: n })))
    await db.renameStore('notes', 'b')
    await writes
    const b = await db.store('b')
    await b.put('after', { fresh: true })
    t.deepEqual(await peer.call('notes', 'get', 'after'), { fresh: true })
    t.deepEqual(
      await b.getMany(times(20)),
      times(20, (n) => ({ [`field${n}`]: n })),
    )
    t.is(new Set((await take(feed, 21)).map(({ key }) => key)).size, 21)
    feed.close()
  },
  { needs: ['shared'] },
)

eachEngine(
  'the command line shows aliases and follows them',
  async (t, db, { target }) => {
    await storeWith(db, 'a', { k: 1 })
    await db.renameStore('a', 'b')
    await db.close()
    t.like(linesOf((await cli(['stores', ...on(target), '--json'])).out), [[{ name: 'b', aliases: ['a'] }]])
    t.regex((await cli(['stores', ...on(target)], { terminal: true })).out, /^a +alias +b$/m)
    t.is((await cli(['get', ...on(target, 'a', 'k')])).out, '1\n')
  },
  { needs: ['durable'] },
)
