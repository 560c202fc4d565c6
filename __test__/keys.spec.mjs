import { bytes, contents, drain, keysOf, limits, rejects, storeWith } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const orders = {
  'numbers sort by value': [-Infinity, -10, -1.5, 0, Number.MIN_VALUE, 2, 10, 2 ** 53, Infinity],
  'bigints sort by value': [-(2n ** 70n), -256n, -255n, -1n, 0n, 255n, 256n, 2n ** 64n - 1n, 2n ** 64n],
  'strings sort by UTF-8': ['', 'Z', 'a', 'é', '\ufeffa', '\uffff', '😀'],
  'byte keys may start with 0x00 and 0xff': [bytes(), bytes(0), bytes(0, 255), bytes(255), bytes(255, 255)],
  'types sort bytes, string, bigint, number, boolean': [bytes(255), '1', 1n, -5, 1, false, true],
  'tuples sort part by part': ['a', ['a', 'z'], ['a', 2], ['a', 2, 'x'], ['a', 10], 'aa'],
}

for (const [title, keys] of Object.entries(orders)) {
  eachEngine(title, async (t, db) => {
    const store = await db.store('keys')
    const shuffled = [...keys.filter((_, at) => at % 2).toReversed(), ...keys.filter((_, at) => !(at % 2))]
    await store.putMany(shuffled.map((key) => [key, 1]))
    t.deepEqual(await keysOf(store), keys)
    t.deepEqual(await keysOf(store, { reverse: true }), keys.toReversed())
  })
}

eachEngine('zeros and separators inside a key never merge it with another', async (t, db) => {
  const store = await db.store('keys')
  const keys = [bytes(97, 0, 0, 98), 'a', ['a', 'b'], 'a\0', 'a\0b', 'a/b']
  await store.putMany(keys.map((key, index) => [key, index]))
  t.deepEqual(await keysOf(store), keys)
  t.deepEqual(await store.getMany(keys), [0, 1, 2, 3, 4, 5])
  t.deepEqual(await keysOf(store, { prefix: ['a'] }), [['a', 'b']])
})

eachEngine('one part in an array is that part, -0 is 0, and a Buffer is its bytes', async (t, db) => {
  const store = await db.store('keys')
  await store.put(['a'], 1)
  await store.put(-0, 2)
  await store.put(Buffer.from([9, 1, 2, 9]).subarray(1, 3), 3)
  t.deepEqual(await store.getMany(['a', 0, bytes(1, 2)]), [1, 2, 3])
  t.deepEqual(await keysOf(store), [bytes(1, 2), 'a', 0])
})

eachEngine('a key just under the limit works, and one over it is KEY_TOO_LARGE', async (t, db) => {
  const store = await db.store('keys')
  const longest = 'k'.repeat(limits.keyBytes - 2)
  await store.put(longest, 1)
  for (const key of [`${longest}k`, 'é'.repeat(limits.keyBytes / 2), [longest, 1], 'k'.repeat(1e6)]) {
    const error = await rejects(t, 'KEY_TOO_LARGE', () => store.put(key, 2))
    t.true(error.message.includes(String(limits.keyBytes)), error.message)
  }
  await rejects(t, 'KEY_TOO_LARGE', () => store.under(longest).put('k', 2))
  t.deepEqual(await store.entries().toArray(), [[longest, 1]])
})

eachEngine('a view below a prefix leaves the prefix out of its keys', async (t, db) => {
  const store = await db.store('keys')
  const view = store.under('tenant', 7)
  await view.put('a', 1)
  await view.under('b').put('c', 2)
  t.deepEqual(await keysOf(store), [
    ['tenant', 7, 'a'],
    ['tenant', 7, 'b', 'c'],
  ])
  t.deepEqual(await keysOf(view), ['a', ['b', 'c']])
  t.deepEqual(await keysOf(view, { prefix: ['b'] }), [['b', 'c']])
  t.deepEqual(await keysOf(view, { lte: 'a' }), ['a'])
  t.like(await view.getEntry('a'), { key: 'a', value: 1 })
  t.is(await store.get(['tenant', 7, await view.insert(3)]), 3)
  t.is(await db.view((tx) => view.in(tx).get('a')), 1)
  t.is(await db.view((tx) => store.in(tx).under('tenant', 7).get('a')), 1)
})

eachEngine('an empty view neither shows nor clears the keys of its neighbours', async (t, db) => {
  const store = await db.store('keys')
  const neighbours = [['a', 1], 'b', ['b\0', 1], ['bb', 1], ['c', 1]]
  await store.putMany(neighbours.map((key) => [key, 1]))
  const view = store.under('b')
  for (const reverse of [false, true]) {
    t.deepEqual(await keysOf(view, { reverse }), [])
    const cursor = view.cursor({ reverse })
    cursor.seek('m')
    t.deepEqual(await drain(cursor), [])
    await cursor.close()
  }
  t.is(await view.count(), 0)
  await view.put('mine', 1)
  await view.clear()
  t.deepEqual(await keysOf(store), neighbours)
})

eachEngine('views of one cached store do not mix up equal keys', async (t, db) => {
  const store = await storeWith(db, 'keys', { 1: 'string' }, { cache: { maxEntries: 10 } })
  await store.under('a').put('1', 'below a')
  await store.put(1, 'number')
  await store.put(1n, 'bigint')
  for (let pass = 0; pass < 3; pass++) {
    t.deepEqual(await store.getMany(['1', 1, 1n]), ['string', 'number', 'bigint'])
    t.deepEqual(await contents(store.under('a')), { 1: 'below a' })
    t.is(await store.under('a').get('1'), 'below a')
    t.is(await store.under('b').get('1'), undefined)
  }
})
