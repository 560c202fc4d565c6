import { contents, limits, rejects, storeWith, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

eachEngine('stores with similar names do not touch each other', async (t, db) => {
  const names = ['user', 'users', 'a', 'a_b']
  const stores = await Promise.all(names.map((name) => storeWith(db, name, { key: name })))
  for (const [index, store] of stores.entries()) t.deepEqual(await contents(store), { key: names[index] })
  await db.dropStore('user')
  await stores[2].clear()
  t.deepEqual([await contents(stores[1]), await contents(stores[3])], [{ key: 'users' }, { key: 'a_b' }])
})

eachEngine('storeNames lists stores, and describe counters too, sorted by name', async (t, first, mode) => {
  t.deepEqual(await first.describe(), [])
  await first.store('zebra', { codec: 'json' })
  await first.counters('hits')
  await first.store('café')
  const db = mode.durable ? await mode.reopen() : first
  t.deepEqual(await db.storeNames(), ['café', 'zebra'])
  const described = await db.describe()
  t.is(described.length, 3)
  t.like(described, [
    { name: 'café', kind: 'store', codec: 'msgpack' },
    { name: 'hits', kind: 'counters' },
    { name: 'zebra', kind: 'store', codec: 'json' },
  ])
})

eachEngine('mustExist and mustNotExist guard the opening of a store', async (t, db) => {
  await rejects(t, 'STORE_NOT_FOUND', () => db.store('notes', { mustExist: true }))
  t.deepEqual(await db.storeNames(), [])
  await storeWith(db, 'notes', { a: 1 }, { mustNotExist: true })
  await rejects(t, 'STORE_EXISTS', () => db.store('notes', { mustNotExist: true }))
  t.is(await (await db.store('notes', { mustExist: true })).get('a'), 1)
})

eachEngine('racing to create a store gives everyone the same one', async (t, db) => {
  await Promise.all(times(20, async (index) => (await db.store('notes')).put(index, 1)))
  t.is(await (await db.store('notes')).count(), 20)
})

eachEngine('a name belongs to one kind until it is dropped', async (t, db) => {
  await db.store('notes')
  await (await db.counters('hits')).add('a')
  await rejects(t, 'STORE_EXISTS', () => db.counters('notes'))
  await rejects(t, 'STORE_EXISTS', () => db.store('hits'))
  t.true(await db.dropStore('hits'))
  t.is(await (await db.store('hits')).count(), 0)
})

eachEngine('a dropped store refuses its handles, and its name starts afresh', async (t, db) => {
  const store = await storeWith(db, 'notes', { a: 1 }, { cache: { maxEntries: 10 } })
  await store.get('a')
  t.deepEqual([await db.dropStore('notes'), await db.dropStore('notes')], [true, false])
  await rejects(t, 'STORE_NOT_FOUND', () => store.get('a'))
  await rejects(t, 'STORE_NOT_FOUND', () => store.put('a', 2))
  await rejects(t, 'STORE_NOT_FOUND', () => store.count())
  await rejects(t, 'STORE_NOT_FOUND', async () => store.keys().toArray())
  t.deepEqual(await contents(await db.store('notes', { codec: 'json' })), {})
})

eachEngine('opening a store with another codec is refused, naming both', async (t, first, mode) => {
  await storeWith(first, 'notes', { a: 1 }, { codec: 'json' })
  const db = mode.durable ? await mode.reopen() : first
  const { message } = await rejects(t, 'CODEC_MISMATCH', () => db.store('notes', { codec: 'v8' }))
  t.regex(message, /json/)
  t.regex(message, /v8/)
  t.is(await (await db.store('notes', { codec: 'json' })).get('a'), 1)
})

eachEngine('a bad store name is refused', async (t, db) => {
  for (const name of ['', 7, null, undefined, '\ud800', 'n'.repeat(limits.nameBytes + 1)]) {
    await rejects(t, 'INVALID_OPTION', () => db.store(name))
    await rejects(t, 'INVALID_OPTION', () => db.counters(name))
    await rejects(t, 'INVALID_OPTION', () => db.dropStore(name))
  }
  await db.store('n'.repeat(limits.nameBytes))
  t.is((await db.describe()).length, 1)
})
