import { bytes, storeWith, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const cached = { cache: { maxEntries: 10 } }

eachEngine('editing a value from an uncached store changes nothing stored', async (t, db) => {
  const store = await storeWith(db, 'notes', { a: { list: [1] } })
  for (let pass = 0; pass < 3; pass++) (await store.get('a')).list.push(2)
  t.deepEqual(await store.get('a'), { list: [1] })
})

eachEngine('a cached value is shared and deeply frozen, and the one that was put is not', async (t, db) => {
  const original = { inner: { list: [1] } }
  const store = await storeWith(db, 'notes', { a: original }, cached)
  const value = await store.get('a')
  t.is(await store.get('a'), value)
  t.throws(() => value.inner.list.push(2), { instanceOf: TypeError })
  original.inner.list.push(3)
  t.deepEqual(await store.get('a'), { inner: { list: [1] } })
})

eachEngine('what freezing cannot protect is decoded afresh', async (t, db) => {
  const store = await db.store('notes', cached)
  for (const [make, edit] of [
    [() => new Date(5), (date) => date.setTime(6)],
    [() => new Map([[1, 2]]), (map) => map.clear()],
    [() => new Set([1]), (set) => set.clear()],
    [() => bytes(1), (data) => data.fill(2)],
  ]) {
    await store.put('a', { deep: [make()] })
    for (let pass = 0; pass < 3; pass++) edit((await store.get('a')).deep[0])
    t.deepEqual(await store.get('a'), { deep: [make()] })
  }
})

eachEngine('the cache holds no more decoded values than maxEntries', async (t, db) => {
  let decodes = 0
  const decode = (stored) => {
    decodes++
    return stored[0]
  }
  const codec = { name: 'counting', encode: (value) => bytes(value), decode }
  const store = await db.store('numbers', { codec, ...cached })
  await store.putMany(times(30).entries())
  const decodesFor = async (count) => {
    for (const key of times(count)) await store.get(key)
    decodes = 0
    for (const key of times(count)) await store.get(key)
    return decodes
  }
  t.is(await decodesFor(10), 0)
  t.true((await decodesFor(30)) >= 20)
})

eachEngine('no kind of write through another handle leaves a cache stale', async (t, db) => {
  const reader = await db.store('notes', cached)
  const writer = await db.store('notes')
  for (const [write, expected] of [
    [() => writer.put('a', 2), 2],
    [() => writer.update('a', () => 3), 3],
    [() => db.transaction((tx) => writer.in(tx).put('a', 4)), 4],
    [() => writer.delete('a'), undefined],
    [() => writer.deleteMany(['a']), undefined],
    [() => writer.clear({ gte: 'a' }), undefined],
    [() => writer.clear(), undefined],
  ]) {
    await writer.put('a', 1)
    for (let pass = 0; pass < 3; pass++) t.is(await reader.get('a'), 1)
    await write()
    t.is(await reader.get('a'), expected, String(write))
  }
})

eachEngine(
  'the record cache counts hits and misses and stays within its budget',
  async (t, db) => {
    const store = await db.store('notes')
    await store.putMany(times(4000, (index) => [index, 'x'.repeat(2000)]))
    const before = (await db.stats()).cache
    for (const key of times(4000)) for (let pass = 0; pass < 4; pass++) await store.get(key)
    const { hits, misses, entries, bytes: used, maxBytes } = (await db.stats()).cache
    t.true(hits - before.hits >= 4000 && misses > before.misses, `${hits} hits, ${misses} misses`)
    t.true(entries > 0 && entries < 4000, `${entries} entries`)
    t.true(used > 0 && used <= maxBytes && maxBytes <= 4 * 2 ** 20, `${used} of ${maxBytes} bytes`)
  },
  { needs: ['recordCache'], options: { cache: { maxBytes: 4 * 2 ** 20 } } },
)

eachEngine('a cached record expires although nothing is committed', async (t, db) => {
  const store = await db.store('notes', cached)
  await store.put('a', 1, { ttl: 300 })
  const expiry = Date.now() + 300
  while (Date.now() <= expiry) await store.get('a')
  t.is(await store.get('a'), undefined)
})

eachEngine(
  'what an old snapshot reads does not pass for the latest value, nor the reverse',
  async (t, db) => {
    const store = await storeWith(db, 'notes', { a: 1 }, cached)
    await db.view(async (tx) => {
      await store.put('a', 2)
      for (let round = 0; round < 2; round++) {
        for (let pass = 0; pass < 3; pass++) t.is(await store.get('a'), 2)
        for (let pass = 0; pass < 3; pass++) t.is(await store.in(tx).get('a'), 1)
      }
    })
  },
)

eachEngine('a cached get never lags behind a commit that another read has seen', async (t, db) => {
  const reader = await db.store('notes', cached)
  const writer = await db.store('notes')
  for (const round of times(50)) {
    const stored = writer.put('a', round)
    while ((await writer.get('a')) !== round) await reader.get('a')
    t.is(await reader.get('a'), round)
    await stored
    for (let pass = 0; pass < 3; pass++) t.is(await reader.get('a'), round)
  }
})
