// Requests pass through buffers that every call shares, so code that runs in the middle of one is a danger.
import { relation } from 'cairnkv/relation'
import { contents, outcome, rejects, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

/** `meddle` makes calls that use each shared buffer. `check` proves that they ran, and came to no harm either. */
async function meddler(t, db) {
  const stores = [await db.store('other'), await db.store('other text', { codec: 'json' })]
  const calls = []
  let count = 0
  const noteOf = (turn) => ({ [`field${turn % 5}`]: 'm'.repeat(200), turn })
  const meddle = () => {
    const turn = count++
    for (const store of stores) {
      calls.push(store.put(['meddled', turn], noteOf(turn)), store.count({ prefix: ['meddled'] }))
      calls.push(store.under('some', 'prefix').getMany([['absent', turn]]))
    }
  }
  const check = async () => {
    await Promise.all(calls)
    t.true(count > 0)
    const expected = times(count, (turn) => [['meddled', turn], noteOf(turn)])
    for (const store of stores) t.deepEqual(await store.entries().toArray(), expected)
  }
  /** Arrays that call `meddle` whenever they are read. */
  const arrays = [
    (...parts) =>
      Object.defineProperty([...parts], parts.length - 1, { get: () => (meddle(), parts.at(-1)) }),
    (...parts) => new Proxy(parts, { get: (target, name) => (meddle(), target[name]) }),
  ]
  return { meddle, check, arrays }
}

eachEngine('a cyclic value is refused by each codec and each way of writing', async (t, db) => {
  const [object, array, wide] = [{}, [], {}]
  object.inner = { object }
  array.push(array)
  Object.assign(wide, { left: wide, right: wide })
  for (const codec of ['msgpack', 'json', 'v8']) {
    const store = await db.store(codec, { codec, indexes: { inner: 'inner' } })
    await store.put('kept', 1)
    for (const value of [object, array, wide]) {
      await rejects(t, 'INVALID_VALUE', () => store.put('a', value))
      await rejects(t, 'INVALID_VALUE', () => store.insert(value))
      await rejects(t, 'INVALID_VALUE', () => store.putMany(Object.entries({ a: 1, b: value })))
      await rejects(t, 'INVALID_VALUE', () => store.update('kept', () => value))
      await rejects(t, 'INVALID_VALUE', () => db.transaction((tx) => store.in(tx).put('a', value)))
    }
    await rejects(t, 'INVALID_KEY', () => store.put(array, 1))
    t.deepEqual(await contents(store), { kept: 1 })
  }
})

eachEngine('getters, key functions and codecs may call the database while they run', async (t, db) => {
  const { meddle, check } = await meddler(t, db)
  const custom = {
    name: 'meddling',
    encode: (value) => (meddle(), Buffer.from(JSON.stringify(value))),
    decode: (bytes) => (meddle(), JSON.parse(Buffer.from(bytes))),
  }
  const plain = (id) => ({ id, inner: { before: 'b', during: id, after: 'a' } })
  const hostile = (id) => {
    const value = plain(id)
    Object.defineProperty(value.inner, 'during', { get: () => (meddle(), id) })
    return value
  }
  for (const codec of ['msgpack', 'json', 'v8', custom]) {
    const store = await db.store(codec.name ?? codec, { codec, key: ({ id }) => (meddle(), id) })
    await store.put(0, hostile(0))
    await store.save(hostile(1))
    await store.insert(hostile(2))
    await store.putMany([3, 4].map((id) => [id, hostile(id)]))
    await store.update(4, () => hostile(4))
    await db.transaction((tx) => store.in(tx).put(5, hostile(5)))
    t.deepEqual(await store.values().toArray(), times(6, plain))
    t.deepEqual(await store.getMany(times(6)), times(6, plain))
  }
  await check()
})

eachEngine('a key array may call the database while it is read', async (t, db, mode) => {
  const { check, arrays } = await meddler(t, db)
  const setups = {
    plain: {},
    cached: { cache: { maxEntries: 10 } },
    indexed: { indexes: { n: 'n' } },
    triggered: {},
  }
  for (const [name, options] of Object.entries(setups)) {
    const store = await db.store(name, options)
    const keyed = await db.store(name, { ...options, key: ({ n }) => arrays[0]('k', n) })
    if (name === 'triggered') store.before(['insert', 'update', 'delete'], () => {})
    for (const array of arrays) {
      const key = (n) => array('k', n)
      await store.put(key(0), { n: 0 })
      await store.putMany([1, 2, 3].map((n) => [key(n), { n }]))
      await db.transaction((tx) => store.in(tx).put(key(4), { n: 4 }))
      await keyed.save({ n: 5 })
      await Promise.all([store.update(key(0), (same) => same), store.replace(key(0), { n: 0 })])
      const all = times(6, (n) => [['k', n], { n }])
      t.deepEqual(await store.entries({ gte: key(0), lte: key(5) }).toArray(), all)
      t.deepEqual([await store.get(key(1)), await store.has(key(1))], [{ n: 1 }, true])
      t.like(await store.getEntry(key(1)), { value: { n: 1 } })
      t.deepEqual(await store.getMany([key(2), key(9), key(3)]), [{ n: 2 }, undefined, { n: 3 }])
      if (mode.sync) t.deepEqual([store.getSync(key(2)), store.hasSync(key(2))], [{ n: 2 }, true])
      t.deepEqual([await store.expire(key(0), null), await store.delete(key(0))], [true, true])
      t.is(await store.deleteMany([1, 2, 3, 4, 5].map(key)), 5)
      t.is(await store.count(), 0)
    }
  }
  const hits = await db.counters('hits')
  for (const array of arrays) await hits.add(array('k', 1), 2)
  t.is(await hits.get(arrays[0]('k', 1)), 4)
  await check()
})

eachEngine('a key array that changes as it is read stands for one key', async (t, db) => {
  const store = await db.store('notes', { cache: { maxEntries: 10 } })
  // One commit gives them one version, which is all that the cache compares.
  await store.putMany(times(4, (n) => [['k', n], n]))
  let reads = 0
  const shifting = Object.defineProperty(['k', 0], 1, { get: () => reads++ % 4 })
  for (let pass = 0; pass < 8; pass++) await store.get(shifting)
  t.deepEqual(await store.getMany(times(4, (n) => ['k', n])), times(4))
})

eachEngine('an index function and its result may call the database, in a build too', async (t, db) => {
  const { meddle, check, arrays } = await meddler(t, db)
  const unindexed = await db.store('notes')
  await unindexed.putMany(times(3, (n) => [n, { n }]))
  const store = await db.store('notes', {
    indexes: {
      simple: ({ n }) => (meddle(), ['i', n]),
      getter: ({ n }) => arrays[0]('i', n),
      proxy: ({ n }) => arrays[1]('i', n),
    },
  })
  await store.put(3, { n: 3 })
  await store.putMany([4, 5].map((n) => [n, { n }]))
  await db.transaction((tx) => store.in(tx).put(6, { n: 6 }))
  for (const index of ['simple', 'getter', 'proxy']) {
    const found = await Promise.all(times(7, (n) => store.by(index).get(arrays[0]('i', n))))
    t.deepEqual(
      found,
      times(7, (n) => ({ n })),
      index,
    )
  }
  await check()
})

eachEngine(
  'a getter that ends the transaction or closes the database loses no write',
  async (t, db, mode) => {
    const store = await db.store('notes')
    const calling = (call) => Object.defineProperty({}, 'n', { enumerable: true, get: () => (call(), 1) })
    const tx = await db.begin()
    const discarding = calling(() => void tx.discard())
    await rejects(t, 'TRANSACTION_FINISHED', () => store.in(tx).put('discarded', discarding))
    t.is(await store.count(), 0)
    const closing = calling(() => void db.close())
    const result = await outcome(store.put('last', closing))
    t.true(['ok', 'CLOSED'].includes(result), String(result))
    if (!mode.durable) return
    const stored = await contents(await (await mode.reopen()).store('notes'))
    t.deepEqual(stored, result === 'ok' ? { last: { n: 1 } } : {})
  },
)

eachEngine('the names that every object inherits are ordinary names', async (t, db) => {
  const inherited = Object.getOwnPropertyDescriptors(Object.prototype)
  for (const name of ['__proto__', 'constructor', 'toString']) {
    const record = { [name]: 'x', nested: { [name]: { polluted: true } } }
    for (const codec of ['msgpack', 'json', 'v8']) {
      const options = { codec, key: name, cache: { maxEntries: 5 }, indexes: { [name]: name } }
      const store = await db.store(name, options)
      t.is(await store.save(record), 'x')
      await store.put(name, { other: 1 })
      const found = await store.by(name).get('x')
      t.is(JSON.stringify(found), JSON.stringify(record))
      t.is(Object.getPrototypeOf(found.nested), Object.prototype)
      t.is(await store.by(name).count(), 1)
      t.is(await store.query().where(name, '==', 'x').count(), 1)
      t.deepEqual(await store.get(name), { other: 1 })
      await rejects(t, 'INVALID_KEY', () => store.save({ other: 1 }))
      t.like(await db.describe(), [{ name, indexes: [{ name }] }])
      t.deepEqual((await db.stats()).stores, [{ name, records: 2 }])
      t.true(await store.dropIndex(name))
      await db.dropStore(name)
    }
    const counters = await db.counters(name)
    t.deepEqual([await counters.get(name), await counters.add(name, 2)], [0, 2])
    await db.dropStore(name)
    const edges = await relation(db, name)
    await edges.add(name, name)
    t.deepEqual(await edges.targets(name), [name])
    await db.dropStore(name)
  }
  t.deepEqual(Object.getOwnPropertyDescriptors(Object.prototype), inherited)
})
