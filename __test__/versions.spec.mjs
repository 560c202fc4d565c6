import { setImmediate as turn } from 'node:timers/promises'
import { live } from 'cairnkv/live'
import { relation } from 'cairnkv/relation'
import { eachEngine, openForTest } from './support/modes.mjs'
import { startChild } from './support/programs.mjs'

/** Version 2 renames `name` to `title`, and version 3 counts the price in cents. */
const up = {
  2: ({ name, ...rest }) => ({ ...rest, title: name }),
  3: ({ price, ...rest }) => ({ ...rest, cents: price * 100 }),
}
const down = {
  2: ({ title, ...rest }) => ({ ...rest, name: title }),
  3: ({ cents, ...rest }) => ({ ...rest, price: Math.floor(cents / 100) }),
}
const moved = { version: 2, upgrade: { 2: up[2] } }
const beside = { ...moved, downgrade: { 2: down[2] } }
const third = { version: 3, upgrade: up, downgrade: down }

const described = async (db, name = 'products') => (await db.describe()).find((each) => each.name === name)
const storedVersions = async (db) => {
  const records = await (await db.store('products', { version: 'any' })).records().toArray()
  return records.map(({ storeVersion }) => storeVersion)
}
const fill = (store, count) =>
  store.putMany(Array.from({ length: count }, (_, at) => [at, { name: `n${at}`, price: at }]))
const failsWith = (t, promise, code, fields = {}) =>
  t.throwsAsync(promise, { code }).then((error) => t.like(error, { code, ...fields }))

eachEngine('every way of reading gives the shape of the handle', async (t, db, mode) => {
  const old = await db.store('products', { indexes: { price: 'price' } })
  await old.put(['acme', 'a'], { name: 'Axe', price: 5 })
  const next = await db.store('products', { ...beside, indexes: { price: 'price' } })
  const cached = await db.store('products', { ...beside, cache: { maxEntries: 10 } })
  const [key, axe] = [['acme', 'a'], { title: 'Axe', price: 5 }]
  const seen = []
  next.before(['get', 'update'], ({ value, previous }) => void seen.push(previous ?? value))
  const feed = next.watch()
  t.teardown(() => feed.return())

  t.deepEqual(await next.get(key), axe)
  if (mode.sync) t.deepEqual(next.getSync(key), axe)
  t.deepEqual((await next.getEntry(key)).value, axe)
  t.deepEqual(await next.getMany([key]), [axe])
  t.deepEqual([await cached.get(key), await cached.get(key)], [axe, axe])
  t.deepEqual(await next.under('acme').entries().toArray(), [['a', axe]])
  t.deepEqual(await next.by('price').get(5), axe)
  t.deepEqual(await next.query().where('title', '==', 'Axe').toArray(), [[key, axe]])
  t.deepEqual(await db.view((tx) => next.in(tx).get(key)), axe)
  await next.update(key, (value) => ({ ...value, title: `${value.title}!` }))
  t.like((await feed.next()).value, { value: { title: 'Axe!' }, previous: axe, storeVersion: 2 })
  t.true(seen.length > 1)
  for (const value of seen) t.deepEqual(value, axe)
  t.deepEqual(await old.get(key), { name: 'Axe!', price: 5 })
  t.is((await described(db)).version, undefined)
})

eachEngine('the change feed gives the opened shape, or each record as it is stored', async (t, db) => {
  await db.setChangeLog({ keepMs: 60_000 })
  await (await db.store('products')).put('a', { name: 'Axe' })
  await (await db.store('products', moved)).put('a', { title: 'Adze' }, { ttl: 60_000 })
  const read = async (options) => {
    const all = []
    for await (const change of db.changes({ follow: false, ...options })) all.push(change)
    return all
  }
  const [first, second] = await read({ versions: 'stored' })
  t.deepEqual([first.value, first.storeVersion], [{ name: 'Axe' }, undefined])
  t.like(second, { value: { title: 'Adze' }, storeVersion: 2, previous: { name: 'Axe' } })
  t.is(second.previousStoreVersion, undefined)
  t.true(Math.abs(second.expiresAt - Date.now()) <= 60_000)
  await failsWith(t, db.store('products'), 'STORE_UPGRADED')
  t.like((await read())[0], { value: { title: 'Axe' }, storeVersion: 2 })
})

eachEngine('once a store has moved, every call of older code is refused', async (t, db) => {
  const old = await db.store('products', { indexes: { price: 'price' }, cache: { maxEntries: 10 } })
  await old.put('a', { name: 'Axe', price: 5 })
  await old.get('a')
  const tx = await db.begin()
  await old.in(tx).put('late', { name: 'Late' })
  const next = await db.store('products', moved)

  for (const call of [
    () => old.get('a'),
    () => old.get('missing'),
    () => old.getMany(['a']),
    () => old.has('a'),
    () => old.count(),
    () => old.keys().toArray(),
    () => old.by('price').get(5),
    () => old.query().toArray(),
    () => old.put('b', { name: 'Bow' }),
    () => old.update('a', (value) => value),
    () => old.delete('a'),
    () => old.batch([{ type: 'delete', key: 'a' }]),
    () => old.expire('a', 1),
    () => old.clear(),
    () => old.dropIndex('price'),
    () => db.transaction((inner) => old.in(inner).put('b', { name: 'Bow' })),
    () => db.transaction((inner) => old.in(inner).clear()),
    () => db.store('products'),
  ])
    await failsWith(t, call(), 'STORE_UPGRADED', { store: 'products' })
  await failsWith(t, tx.commit(), 'CONFLICT')
  t.deepEqual(await next.entries().toArray(), [['a', { title: 'Axe', price: 5 }]])
  t.deepEqual(await next.by('price').keys().toArray(), ['a'])
  t.like(await described(db), { version: 2, oldestVersion: 1 })
})

eachEngine('a handle writes the version of the store, which moves no further than it must', async (t, db) => {
  const newest = await db.store('products', third)
  await newest.put(1, { title: 'Axe', cents: 500 })
  t.deepEqual(await (await db.store('products')).get(1), { name: 'Axe', price: 5 })
  await db.store('products', { ...third, downgrade: { 3: down[3] } })
  await newest.put(2, { title: 'Bow', cents: 700 })
  t.deepEqual(await (await db.store('products', moved)).get(2), { title: 'Bow', price: 7 })
  await db.store('products', { version: 3, upgrade: up })
  // Version 2 could not hold this, and the handle has yet to learn that it need not.
  await newest.put(3, { title: 'Cup', cents: 199 })
  t.deepEqual(await storedVersions(db), [1, 2, 3])
  t.deepEqual(
    (await newest.values().toArray()).map(({ cents }) => cents),
    [500, 700, 199],
  )
})

eachEngine('a write that the old shape cannot hold is refused, with its whole batch', async (t, db) => {
  const next = await db.store('products', third)
  const [fits, lossy] = [
    { title: 'Axe', cents: 500, note: undefined },
    { title: 'Cup', cents: 199 },
  ]
  const error = await t.throwsAsync(
    next.putMany([
      ['a', fits],
      ['c', lossy],
    ]),
    { message: /the field cents/ },
  )
  t.like(error, { code: 'DOWNGRADE_FAILED', store: 'products', key: 'c' })
  await failsWith(
    t,
    db.transaction((tx) => next.in(tx).put('c', lossy)),
    'DOWNGRADE_FAILED',
  )
  t.is(await next.count(), 0)
  await next.put('a', fits)
  await next.upgradeAll()
  await next.put('c', lossy)
  t.deepEqual(await next.get('c'), lossy)
})

eachEngine(
  'a read-only handle upgrades what it reads and moves nothing',
  async (t, db, mode) => {
    await fill(await db.store('products', { indexes: { price: 'price' } }), 3)
    const reader = await mode.reopen({ readOnly: true })
    const next = await reader.store('products', { ...moved, indexes: { price: 'price' } })
    t.deepEqual(await next.by('price').get(1), { title: 'n1', price: 1 })
    await failsWith(t, next.upgradeAll(), 'READ_ONLY')
    t.is((await described(reader)).version, undefined)
  },
  { needs: ['readOnly'] },
)

eachEngine('steps that cannot work are refused before anything moves', async (t, db) => {
  await fill(await db.store('products'), 1)
  for (const options of [
    { version: 0 },
    { version: 2 },
    { version: 3, upgrade: { 3: up[3] } },
    { version: 3, upgrade: { 2: up[2] } },
    { version: 2, upgrade: up },
    { version: 2, upgrade: { 2: 'rename' } },
    { version: 2, downgrade: { 2: down[2] } },
    { version: 'any', upgrade: {} },
    { upgrade: { 2: up[2] } },
  ])
    await failsWith(t, db.store('products', options), 'INVALID_OPTION')
  t.is((await described(db)).version, undefined)
  await (await db.store('products', moved)).upgradeAll()
  t.deepEqual(await (await db.store('products', { version: 2 })).get(0), { title: 'n0', price: 0 })
})

eachEngine('an upgrade that throws names the key and changes nothing', async (t, db) => {
  const old = await db.store('products')
  await fill(old, 1500)
  const cause = new Error('no name')
  const step = (value) => {
    if (value.price === 1400) throw cause
    return up[2](value)
  }
  const next = await db.store('products', { ...beside, upgrade: { 2: step } })
  for (const call of [() => next.get(1400), () => next.values().toArray(), () => next.upgradeAll()])
    await failsWith(t, call(), 'UPGRADE_FAILED', { store: 'products', key: 1400, cause })
  t.deepEqual(new Set(await storedVersions(db)), new Set([1]))
  await old.delete(1400)
  t.is(await next.upgradeAll(), 1499)
})

eachEngine('upgradeAll keeps expiries, large values and the writes beside it', async (t, db) => {
  const old = await db.store('products', { compression: true })
  await fill(old, 2500)
  await old.put(2500, { name: 'x'.repeat(2 << 20), price: 0 }, { ttl: 3_600_000 })
  const { expiresAt } = await old.getEntry(2500)
  const next = await db.store('products', beside)
  let [isDone, rounds] = [false, 0]
  const writing = (async () => {
    for (; !isDone; rounds++, await turn()) {
      await Promise.all([
        ...[7, 1100, 2400].map((key) => next.update(key, (value) => ({ ...value, price: value.price + 1 }))),
        next.expire(1500, 3_600_000),
        next.delete(2000 + (rounds % 100)),
      ])
    }
  })()
  await next.upgradeAll().finally(() => (isDone = true))
  await writing
  for (const key of [7, 1100, 2400])
    t.deepEqual(await next.get(key), { title: `n${key}`, price: key + rounds })
  t.is(await next.count(), 2501 - Math.min(rounds, 100))
  t.like(await next.getEntry(2500), { expiresAt })
  t.deepEqual(new Set(await storedVersions(db)), new Set([2]))
  t.like(await described(db), { version: 2, oldestVersion: undefined })
})

eachEngine('upgradeAll goes on where it was stopped', async (t, db, mode) => {
  await fill(await db.store('products'), 2500)
  const stop = new AbortController()
  const stopped = (await db.store('products', beside)).upgradeAll({
    signal: stop.signal,
    onProgress: () => stop.abort(),
  })
  await failsWith(t, stopped, 'ABORTED')
  if (mode.durable) db = await mode.reopen()
  let calls = 0
  const next = await db.store('products', { version: 2, upgrade: { 2: (value) => (calls++, up[2](value)) } })
  const progress = []
  t.is(await next.upgradeAll({ onProgress: (each) => progress.push(each) }), 2500 - 1024)
  t.deepEqual(progress, [
    { done: 2048, total: 2500 },
    { done: 2500, total: 2500 },
  ])
  t.is(calls, 2500 - 1024)
  t.is(await next.upgradeAll(), 0)
})

eachEngine(
  "version: 'any' copies records with their versions, and upgradeAll finds an old one",
  async (t, db) => {
    const next = await db.store('products', moved)
    const any = await db.store('products', { version: 'any' })
    await any.put('a', { name: 'Axe' }, { storeVersion: 1 })
    await failsWith(t, any.put('b', { cents: 1 }, { storeVersion: 3 }), 'INVALID_VALUE', { key: 'b' })
    await failsWith(
      t,
      any.update('a', (value) => value),
      'INVALID_OPTION',
    )
    await failsWith(t, next.put('b', { name: 'Bow' }, { storeVersion: 1 }), 'INVALID_OPTION')
    t.like(await described(db), { version: 2, oldestVersion: 1 })
    t.is(await next.upgradeAll(), 1)
    t.like(await any.getEntry('a'), { value: { title: 'Axe' }, storeVersion: 2 })
  },
)

eachEngine('old and new code keep one unique index, also on a renamed field', async (t, db) => {
  const indexes = (on) => ({ price: { on: 'price', unique: true }, label: { on, unique: true } })
  const old = await db.store('products', { indexes: indexes('name') })
  await old.put('a', { name: 'Axe', price: 1 })
  const next = await db.store('products', { ...beside, indexes: indexes('title') })
  await old.put('b', { name: 'Bow', price: 2 })
  await next.put('c', { title: 'Cup', price: 3 })
  await failsWith(t, old.put('d', { name: 'Cup' }), 'UNIQUE_VIOLATION', { index: 'label' })
  await failsWith(t, next.put('d', { title: 'Bow' }), 'UNIQUE_VIOLATION', { index: 'label' })
  const restarted = await db.store('products', { indexes: indexes('name') })
  t.deepEqual(await restarted.by('label').get('Cup'), { name: 'Cup', price: 3 })
  t.deepEqual(await next.by('label').get('Bow'), { title: 'Bow', price: 2 })
  await next.upgradeAll()
  await next.put('d', { title: 'Die', price: 4 })
  t.deepEqual(await next.by('label').keys().toArray(), ['a', 'b', 'c', 'd'])
  t.like(
    (await next.indexes()).find(({ name }) => name === 'label'),
    { on: ['title'], storeVersion: 2 },
  )
})

eachEngine('older code can start on a store that newer code made', async (t, db) => {
  const indexes = { price: { on: 'price', unique: true } }
  const next = await db.store('products', { ...beside, indexes })
  await next.put('a', { title: 'Axe', price: 1 })
  const old = await db.store('products', { indexes })
  await old.put('b', { name: 'Bow', price: 2 })
  await next.put('c', { title: 'Cup', price: 3 })
  for (const store of [old, next]) t.deepEqual(await store.by('price').keys().toArray(), ['a', 'b', 'c'])
})

eachEngine('new code keeps up an index of the old shape, which goes when the store moves', async (t, db) => {
  const old = await db.store('products', { indexes: { name: 'name' } })
  const next = await db.store('products', beside)
  await next.put('a', { title: 'Axe' })
  t.deepEqual(await old.by('name').get('Axe'), { name: 'Axe' })
  t.deepEqual(await next.query().where('name', '==', 'Axe').toArray(), [])
  await next.upgradeAll()
  await next.put('b', { title: 'Bow' })
  t.deepEqual(await next.indexes(), [])
})

eachEngine('an index whose values an upgrade changes is built again when the store moves', async (t, db) => {
  const indexes = { price: { on: 'price', unique: true } }
  await fill(await db.store('products', { indexes }), 3)
  const upgrade = { 2: (value) => ({ ...value, price: value.price * 100 }) }
  const downgrade = { 2: (value) => ({ ...value, price: value.price / 100 }) }
  await failsWith(t, db.store('products', { version: 2, upgrade, downgrade, indexes }), 'INDEX_MISMATCH')
  const next = await db.store('products', { version: 2, upgrade, indexes })
  t.deepEqual(await next.by('price').keys({ gte: 100 }).toArray(), [1, 2])
})

eachEngine("a relation's payloads and ends have the handle's shapes", async (t, db) => {
  const oldProducts = await db.store('products')
  await fill(oldProducts, 3)
  const old = await relation(db, 'related', { from: oldProducts, to: oldProducts })
  await old.addMany([
    { from: 0, to: 1, payload: { name: 'spare' } },
    { from: 0, to: 2 },
  ])
  await db.store('products', moved)
  const next = await relation(db, 'related', beside)
  t.deepEqual(await next.targetRecords(0), [
    [1, { title: 'n1', price: 1 }],
    [2, { title: 'n2', price: 2 }],
  ])
  t.is(await next.upgradeAll(), 2)
  t.deepEqual(
    (await next.outgoing(0).toArray()).map(({ payload }) => payload),
    [{ title: 'spare' }, undefined],
  )
})

eachEngine('each version finds every record by the values of its own shape', async (t, db, mode) => {
  const indexes = { price: 'price', double: ({ price }) => 2 * price }
  const old = await db.store('products', { indexes })
  const other = mode.shared ? await openForTest(t, mode.target) : db
  const next = await other.store('products', {
    version: 2,
    upgrade: { 2: ({ name, price }) => ({ title: name, price: price * 100 }) },
    downgrade: { 2: ({ title, price }) => ({ name: title, price: price / 100 }) },
    indexes: { ...indexes, title: 'title' },
  })
  await old.put('a', { name: 'Axe', price: 5 })
  await next.put('b', { title: 'Bow', price: 700 })
  const found = (store, index, range) => store.by(index).keys(range).toArray()
  const checkNext = async () => {
    t.deepEqual(await found(next, 'price', { gte: 500 }), ['a', 'b'])
    t.deepEqual(await found(next, 'double', { eq: 1000 }), ['a'])
    t.deepEqual(await found(next, 'title', { eq: 'Axe' }), ['a'])
    t.is(await next.query().where('price', '==', 500).count(), 1)
  }
  await checkNext()
  for (const store of [old, await db.store('products'), await db.store('products', { indexes })]) {
    t.deepEqual(await found(store, 'price', { lte: 7 }), ['a', 'b'])
    t.deepEqual(await found(store, 'double', { eq: 14 }), ['b'])
    t.is(await store.query().where('price', '==', 7).count(), 1)
  }
  await failsWith(t, found(old, 'title'), 'INDEX_MISMATCH', { index: 'title' })
  await next.upgradeAll()
  await checkNext()
  for (const index of await next.indexes()) t.like(index, { version: 0, storeVersion: 2 })
})

eachEngine('a write whose values differ between the versions of a shared index is refused', async (t, db) => {
  const indexes = { price: { on: 'price', unique: true } }
  await db.store('products', { indexes })
  const negated = { 2: ({ price }) => ({ price: -price }) }
  const next = await db.store('products', { version: 2, upgrade: negated, downgrade: negated, indexes })
  await failsWith(t, next.put('a', { price: 1 }), 'INDEX_MISMATCH', { index: 'price', key: 'a' })
})

eachEngine('a live object has the new shape, and saves the old', async (t, db) => {
  const old = await db.store('products')
  await old.put('a', { name: 'Axe' })
  const objects = live(await db.store('products', beside))
  const axe = await objects.get('a')
  axe.title += '!'
  await objects.close()
  t.deepEqual(await old.get('a'), { name: 'Axe!' })
})

eachEngine(
  'upgradeAll goes on after its process was killed',
  async (t, db, mode) => {
    await fill(await db.store('products'), 1500)
    await db.close()
    const { code, stderr } = await startChild(t, 'upgrade-all', mode.target).ended
    t.not(code, 0)
    t.is(stderr, '')
    const reopened = await mode.reopen()
    t.is(await (await reopened.store('products', moved)).upgradeAll(), 1500 - 1024)
    t.deepEqual(new Set(await storedVersions(reopened)), new Set([2]))
  },
  { needs: ['durable'] },
)

eachEngine(
  'puts that are on their way when the store moves arrive in order, in the new shape',
  async (t, db) => {
    const next = await db.store('products', beside)
    const moving = db.store('products', moved)
    const puts = []
    for (let price = 0; price < 40; price++, await turn()) puts.push(next.put('a', { title: 'Axe', price }))
    await Promise.all([moving, ...puts])
    await next.put('b', { title: 'Bow' })
    t.deepEqual(await next.get('a'), { title: 'Axe', price: 39 })
    t.is((await storedVersions(db))[1], 2)
  },
)

eachEngine('an index that new code does not declare gives its queries no wrong answer', async (t, db) => {
  const old = await db.store('products', { indexes: { status: 'status' } })
  await old.put('a', { status: 'open' })
  const renaming = (from, to) => ({ 2: ({ status }) => ({ status: status === from ? to : status }) })
  const steps = { upgrade: renaming('done', 'closed'), downgrade: renaming('closed', 'done') }
  const next = await db.store('products', { version: 2, ...steps })
  await old.put('b', { status: 'done' })
  await next.put('c', { status: 'closed' })
  t.is(await next.query().where('status', '==', 'closed').count(), 2)
})

eachEngine('new code cannot change a unique index that old code still keeps up', async (t, db) => {
  const old = await db.store('products', { indexes: { name: { on: 'name', unique: true } } })
  await old.put('a', { name: 'Axe' })
  for (const name of ['title', { on: 'title', unique: true, fold: 'case' }, { on: 'other', unique: true }])
    await failsWith(t, db.store('products', { ...beside, indexes: { name } }), 'INDEX_MISMATCH')
  await old.put('b', { name: 'Bow' })
  await failsWith(t, old.put('c', { name: 'Axe' }), 'UNIQUE_VIOLATION')
})

eachEngine('a shared index is not taken for that of a later store of the same name', async (t, db) => {
  await (
    await db.store('products', { indexes: { name: { on: 'name', unique: true } } })
  ).put('a', { name: 'Axe' })
  const next = await db.store('products', { ...beside, indexes: { name: { on: 'title', unique: true } } })
  await db.dropStore('products')
  await (await db.store('products', { indexes: { city: 'city' } })).put('a', { name: 'Axe', city: 'Oslo' })
  t.is(await next.query().where('title', '==', 'Axe').count(), 1)
})

eachEngine(
  'upgradeAll also upgrades an old record that is put into the batch that it has read',
  async (t, db) => {
    await (await db.store('products')).put('a', { name: 'Axe' })
    const anyShape = await db.store('products', { version: 'any' })
    let imported
    const importing = (value) => {
      imported ??= anyShape.put('b', { name: 'Bow' }, { storeVersion: 1 })
      return up[2](value)
    }
    await (await db.store('products', { version: 2, upgrade: { 2: importing } })).upgradeAll()
    t.deepEqual(await storedVersions(db), [2, 2])
  },
)
