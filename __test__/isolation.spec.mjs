// Each anomaly that serializability rules out, as one fixed interleaving, and then contention.
import { contents, keysOf, outcome, rejects, storeWith, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

/** The body gets a store holding a: 1 and b: 2, then two open transactions, each with its view `rows`. */
function interleaving(title, body) {
  eachEngine(title, async (t, db) => {
    const store = await storeWith(db, 'rows', { a: 1, b: 2 }, { cache: { maxEntries: 10 } })
    const begin = async () => {
      const tx = await db.begin()
      return { tx, rows: store.in(tx) }
    }
    await body(t, store, await begin(), await begin(), db)
  })
}

interleaving('interleaved blind writes do not mix', async (t, store, one, two) => {
  await one.rows.put('a', 'one')
  await two.rows.put('a', 'two')
  await two.rows.put('b', 'two')
  await one.rows.put('b', 'one')
  await one.tx.commit()
  await two.tx.commit()
  t.deepEqual(await contents(store), { a: 'two', b: 'two' })
})

interleaving('a snapshot shows nothing that another writes or commits later', async (t, store, one, two) => {
  await one.rows.put('a', 10)
  t.is(await two.rows.get('a'), 1)
  await one.rows.putMany(Object.entries({ a: 11, b: 12, c: 13 }))
  await one.tx.commit()
  t.is(await store.get('b'), 12)
  t.deepEqual([await two.rows.get('b'), await two.rows.count()], [2, 2])
  t.deepEqual(await contents(two.rows), { a: 1, b: 2 })
  t.deepEqual(await store.getMany(['a', 'b']), [11, 12])
})

interleaving('a snapshot outlives the dropping of its store', async (t, _store, one, _two, db) => {
  await db.dropStore('rows')
  t.deepEqual(await contents(one.rows), { a: 1, b: 2 })
  await one.rows.put('c', 3)
  t.true(['CONFLICT', 'STORE_NOT_FOUND'].includes(await outcome(one.tx.commit())))
  t.deepEqual(await db.storeNames(), [])
})

interleaving('an update cannot be lost', async (t, store, one, two) => {
  for (const { rows } of [one, two]) await rows.update('a', (value) => value + 1)
  await one.tx.commit()
  await rejects(t, 'CONFLICT', () => two.tx.commit())
  await rejects(t, 'TRANSACTION_FINISHED', () => two.rows.get('a'))
  t.is(await store.get('a'), 2)
})

interleaving('write skew conflicts, even when both commit together', async (t, _store, one, two) => {
  await one.rows.put('a', await one.rows.get('b'))
  await two.rows.put('b', await two.rows.get('a'))
  t.deepEqual(await Promise.all([one.tx.commit(), two.tx.commit()].map(outcome)), ['ok', 'CONFLICT'])
})

interleaving('a read in a savepoint that was undone still counts', async (t, store, one) => {
  const thrown = await t.throwsAsync(
    one.tx.transaction(async (inner) => {
      throw new Error(`a is ${await store.in(inner).get('a')}`)
    }),
  )
  await one.rows.put('note', thrown.message)
  await store.put('a', 5)
  await rejects(t, 'CONFLICT', () => one.tx.commit())
})

const overlaps = {
  'a missing key and its creation': [(rows) => rows.get('c'), (rows) => rows.put('c', 3)],
  'has and a delete': [(rows) => rows.has('a'), (rows) => rows.delete('a')],
  'a get and a clear': [(rows) => rows.get('a'), (rows) => rows.clear()],
  'a scan and a new key within it': [(rows) => keysOf(rows, { lte: 'b' }), (rows) => rows.put('ab', 3)],
  'an empty scan and its first key': [(rows) => keysOf(rows, { prefix: 'm' }), (rows) => rows.put('m1', 3)],
  'a scan and a range clear': [(rows) => keysOf(rows), (rows) => rows.clear({ gte: 'b' })],
  'the last key and a later one': [
    (rows) => keysOf(rows, { reverse: true, limit: 1 }),
    (rows) => rows.put('c', 3),
  ],
  'a cursor and a key it passed': [(rows) => rows.cursor().next(), (rows) => rows.put('A', 3)],
  'a count and a new key': [(rows) => rows.count(), (rows) => rows.put('c', 3)],
  'a put if absent and a put': [(rows) => rows.put('c', 0, { ifVersion: null }), (rows) => rows.put('c', 3)],
}
for (const [title, [read, write]] of Object.entries(overlaps)) {
  interleaving(`${title} conflict`, async (t, store, one) => {
    await read(one.rows)
    await one.rows.put('result', 1)
    await write(store)
    await rejects(t, 'CONFLICT', () => one.tx.commit())
    t.false(await store.has('result'))
  })
}

interleaving('writes outside what a transaction read do not conflict with it', async (t, store, one) => {
  await one.rows.put('result', await keysOf(one.rows, { gte: 'a', lt: 'b' }))
  await store.putMany(Object.entries({ A: 0, b: 0 }))
  await one.tx.commit()
  t.deepEqual(await store.get('result'), ['a'])
})

eachEngine('a body that lost a conflict runs again on fresh data', async (t, db) => {
  const store = await storeWith(db, 'rows', { a: 1 })
  const seen = []
  await db.transaction(async (tx) => {
    const value = await store.in(tx).get('a')
    await store.in(tx).put(`saw ${value}`, true)
    if (seen.push(value) === 1) await store.put('a', 2)
  })
  t.deepEqual([seen, await contents(store)], [[1, 2], { a: 2, 'saw 2': true }])
  t.true((await db.stats()).conflicts >= 1)
})

eachEngine('1,000 concurrent transactions on the same five keys all count', async (t, db) => {
  const store = await storeWith(db, 'rows', { a: 0, b: 0, c: 0, d: 0, e: 0 })
  let runs = 0
  const addToAll = async (tx) => {
    runs++
    for (const key of 'abcde') await store.in(tx).put(key, (await store.in(tx).get(key)) + 20)
  }
  await Promise.all(times(1000, () => db.transaction(addToAll, { timeout: 150_000 })))
  t.deepEqual(
    await store.values().toArray(),
    times(5, () => 20_000),
  )
  t.true(runs < 20_000, `losers take turns instead of racing again, yet the bodies ran ${runs} times`)
})

eachEngine('a slow transaction gets its turn on a key that fast ones keep changing', async (t, db) => {
  const store = await storeWith(db, 'rows', { hot: 0 })
  const race = { running: true, commits: 0 }
  const increment = (pause) =>
    db.transaction(async (tx) => {
      const value = await store.in(tx).get('hot')
      if (pause) await new Promise((resolve) => setTimeout(resolve, pause))
      await store.in(tx).put('hot', value + 1)
    })
  const rivals = times(8, async () => {
    while (race.running) {
      await increment(0)
      race.commits++
    }
  })
  t.is(await outcome(increment(30)), 'ok')
  race.running = false
  await Promise.all(rivals)
  t.is(await store.get('hot'), race.commits + 1)
})

eachEngine('a body that defeats itself gets CONFLICT at the timeout, with a hint', async (t, db) => {
  const store = await storeWith(db, 'rows', { a: 0 })
  const body = async (tx) => {
    await store.put('a', (await store.in(tx).get('a')) + 1)
    await store.in(tx).put('b', 1)
  }
  const { message } = await rejects(t, 'CONFLICT', () => db.transaction(body, { timeout: 200 }))
  t.regex(message, /\.in\(tx\)|outside/)
  t.false(await store.has('b'))
})
