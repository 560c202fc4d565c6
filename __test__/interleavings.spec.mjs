// Calls that overlap on one thread: savepoints, updates, slow schemas and second handles.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { z } from 'zod'
import { outcome, times, volume } from './support/checks.mjs'
import { eachEngine, openForTest } from './support/modes.mjs'

const never = new Promise(() => {})

eachEngine('a transaction that ends around open savepoints settles, and so do they', async (t, db) => {
  const stop = new Error('stop')
  let nested
  const failing = db.transaction(async (tx) => {
    nested = tx.transaction((inner) => inner.transaction(() => nextTurn().then(nextTurn)))
    await nextTurn()
    throw stop
  })
  await t.throwsAsync(failing, { is: stop })
  await nested

  const tx = await db.begin()
  const open = tx.transaction(() => nextTurn())
  await tx.discard()
  await t.throwsAsync(tx.commit(), { code: 'TRANSACTION_FINISHED' })
  await open
})

eachEngine('a value read from a savepoint that is then undone is never committed', async (t, db) => {
  const store = await db.store('s')
  await store.put('k', 1)
  const running = db.transaction(async (tx) => {
    const undone = tx.transaction(async (inner) => {
      await store.in(inner).put('k', 100)
      await store.in(tx).update('k', (value) => value + 1)
      throw new Error('undo')
    })
    await t.throwsAsync(undone, { message: 'undo' })
  })
  await t.throwsAsync(running, { code: 'CONFLICT' })
  t.is(await store.get('k'), 1)
})

eachEngine('undoing a savepoint keeps what the outer transaction wrote meanwhile', async (t, db) => {
  const store = await db.store('s')
  await db.transaction(async (tx) => {
    const undone = tx.transaction(async (inner) => {
      await store.in(inner).put('inner', 1)
      await nextTurn()
      throw new Error('undo')
    })
    await Promise.all([t.throwsAsync(undone, { message: 'undo' }), store.in(tx).put('outer', 2)])
  })
  t.deepEqual(await store.entries().toArray(), [['outer', 2]])
})

eachEngine('updates through a transaction and its savepoint both count', async (t, db) => {
  const store = await db.store('s')
  await store.put('k', 1)
  const increment = (tx) => store.in(tx).update('k', (value) => nextTurn(value + 1))
  await db.transaction((tx) => Promise.all([tx.transaction(increment), increment(tx)]))
  t.is(await store.get('k'), 3)
})

eachEngine('an update may open its own store and write its other keys', async (t, db) => {
  const store = await db.store('s')
  await store.put('a', 1)
  t.is(await store.update('a', async () => (await db.store('s')).put('b', 5).then(() => 2)), 2)
  t.deepEqual(await store.values().toArray(), [2, 5])
})

eachEngine('a value changed after the call does not get past an asynchronous schema', async (t, db) => {
  const store = await db.store('s', { schema: z.any().refine(async ({ n }) => n >= 0) })
  for (const key of ['first', 'second']) {
    const value = { n: 1 }
    const writing = store.put(key, value)
    value.n = -5
    await writing
    t.deepEqual(await store.get(key), { n: 1 })
  }
})

eachEngine('writes that wait behind an update count towards the cap', async (t, db) => {
  const store = await db.store('s', { codec: 'bytes' })
  await store.put('k', new Uint8Array(1))
  const { promise: go, resolve } = withResolvers()
  const updating = store.update('k', (value) => go.then(() => value))
  const large = new Uint8Array(60 << 20)
  // A write takes up its room while it waits even if it is then refused, which spares the disk.
  const stored = volume(1, 8)
  const waiting = times(8, (turn) => outcome(store.put('k', large, turn < stored ? {} : { ifVersion: null })))
  await t.throwsAsync(store.put('k', large), { code: 'OVERLOADED' })
  resolve()
  await updating
  t.deepEqual(
    await Promise.all(waiting),
    times(8, (turn) => (turn < stored ? 'ok' : 'VERSION_MISMATCH')),
  )
})

eachEngine(
  'call order holds across two handles in one thread',
  async (t, db, mode) => {
    const [first, second] = [await db.store('s'), await (await openForTest(t, mode.target)).store('s')]
    await Promise.all([second.put('k', 1), first.update('k', (value) => value + 1), second.put('k', 10)])
    t.is(await first.get('k'), 10)
  },
  { needs: ['durable'] },
)

eachEngine(
  'closing a handle frees the snapshot of a body that never ends',
  async (t, db, mode) => {
    const other = await openForTest(t, mode.target)
    await new Promise((started) => other.view(() => (started(), never)))
    await other.close()
    t.is((await db.stats()).snapshots.open, 0)
  },
  { needs: ['durable'] },
)

eachEngine('a counter that would overflow fails the commit and no read before it', async (t, db) => {
  const [hits, store] = [await db.counters('hits'), await db.store('s')]
  const tx = await db.begin()
  await hits.in(tx).add('k', 2 ** 60)
  t.is(await store.in(tx).get('other'), undefined)
  await t.throwsAsync(tx.commit(), { code: 'INVALID_VALUE' })
})

function withResolvers() {
  let resolve
  return { promise: new Promise((given) => (resolve = given)), resolve }
}

eachEngine('a query in a transaction does not meet what its own loop writes', async (t, db) => {
  const store = await db.store('s', { indexes: { v: 'v' } })
  await store.putMany([0, 1, 2].map((v) => [v, { v }]))
  await db.transaction(async (tx) => {
    const inside = store.in(tx)
    for await (const [key, { v }] of inside.query().where('v', 'in', [0, 1, 2]))
      await inside.put(key, { v: v + 1 })
  })
  t.deepEqual(await store.values().toArray(), [{ v: 1 }, { v: 2 }, { v: 3 }])
})
