import { relation } from 'cairnkv/relation'
import { HOUR, keysOf, rejects, times } from './support/checks.mjs'
import { eachEngine, inMode, openForTest } from './support/modes.mjs'

async function tenants(db, count, options) {
  const orders = await db.store('orders', options)
  for (const tenant of ['a', 'b', 'c']) await orders.under(tenant).putMany(times(count, (n) => [n, { n }]))
  return orders
}

eachEngine(
  'a tenant goes batch by batch, with its index rows, edges, triggers and changes',
  async (t, db) => {
    const orders = await tenants(db, 25, { indexes: { n: { on: 'n' } } })
    const follows = await relation(db, 'follows', { from: orders, to: orders })
    await follows.add(['a', 1], ['b', 24])
    await follows.add(['a', 1], ['c', 1])
    await db.setChangeLog({ keepMs: HOUR })
    const after = await db.view((tx) => tx.position)
    const [fired, progress, logged] = [[], [], []]
    orders.after('delete', ({ key }) => fired.push(key))

    t.is(await orders.under('b').clearInBatches({ batch: 10, onProgress: (now) => progress.push(now) }), 25)

    t.deepEqual(
      progress,
      [10, 20, 25].map((done) => ({ done, total: 25 })),
    )
    for await (const { key } of db.changes({ after, follow: false, stores: ['orders'] })) logged.push(key)
    t.deepEqual(
      [fired, logged],
      times(2, () => times(25, (n) => ['b', n])),
    )
    t.deepEqual([await orders.count(), await orders.by('n').count()], [50, 50])
    t.is((await db.stats()).stores.find(({ name }) => name === 'follows').records, 1)
  },
)

eachEngine('a signal stops it between batches, and a second call removes the rest', async (t, db) => {
  const orders = await tenants(db, 30)
  const stop = new AbortController()
  const options = { prefix: ['b'], batch: 10 }
  await rejects(t, 'ABORTED', () =>
    orders.clearInBatches({ ...options, signal: stop.signal, onProgress: () => stop.abort() }),
  )
  t.is(await orders.count(), 80)
  t.is(await orders.clearInBatches(options), 20)
  t.is(await orders.clearInBatches(options), 0)
  t.is(await orders.count(), 60)
})

eachEngine('another write waits for one batch at most', async (t, db) => {
  const orders = await tenants(db, 100)
  let [batches, waited] = [0, undefined]
  const onProgress = () => {
    if (++batches === 1) waited = orders.put(['d', 1], {}).then(() => batches - 1)
  }
  await orders.under('b').clearInBatches({ batch: 10, onProgress })
  t.true((await waited) <= 1)
})

eachEngine('it keeps to its bounds, and takes earlier puts that were not awaited', async (t, db) => {
  const numbers = await db.store('numbers')
  const puts = times(6, (n) => numbers.put(n, n))
  t.is(await numbers.clearInBatches({ gt: 0, lte: 4, batch: 2 }), 4)
  await Promise.all(puts)
  t.deepEqual(await keysOf(numbers), [0, 5])
})

inMode('memory', 'large records go in smaller batches, and are never decoded', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  const codec = { name: 'blob', encode: (value) => value, decode: () => t.fail() }
  const blobs = await db.store('blobs', { codec })
  await blobs.putMany(times(10, (n) => [n, new Uint8Array(1 << 20)]))
  const progress = []
  await blobs.clearInBatches({ onProgress: ({ done }) => progress.push(done) })
  t.deepEqual(progress, [4, 8, 10])
})

inMode('memory', 'a slip in the options, or a transaction, is refused and removes nothing', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  const orders = await tenants(db, 1)
  for (const options of [{ prefix: undefined, batch: 5 }, { batch: 0 }, { limit: 1 }, 'a'])
    await rejects(t, 'INVALID_OPTION', () => orders.clearInBatches(options))
  await rejects(t, 'INVALID_OPTION', () => db.transaction((tx) => orders.in(tx).clearInBatches()))
  t.is(await orders.count(), 3)
})
