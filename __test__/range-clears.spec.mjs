// Ranges that are too large to clear in one commit, and so are hidden first and swept afterwards.
import { join } from 'node:path'
import { open } from 'cairnkv'
import { relation } from 'cairnkv/relation'
import { rejects, times } from './support/checks.mjs'
import { assertSound, eachEngine, temporaryDirectory } from './support/modes.mjs'

const SIZE = 4000
const RANGE = { gte: 100, lt: SIZE - 100 }
const OUTSIDE = times(SIZE, (key) => key).filter((key) => key < RANGE.gte || key >= RANGE.lt)
const indexes = { tag: { on: 'tag', unique: true } }
const ascending = (keys) => [...keys].sort((a, b) => a - b)

async function filled(db, options) {
  const store = await db.store('s', { indexes, ...options })
  await store.putMany(times(SIZE, (key) => [key, { tag: key }]))
  return store
}

async function contents(store) {
  return {
    count: await store.count(),
    keys: await store.keys().toArray(),
    reversed: (await store.keys({ reverse: true }).toArray()).reverse(),
    indexed: ascending(await store.by('tag').keys().toArray()),
  }
}

const holding = (keys) => ({ count: keys.length, keys, reversed: keys, indexed: keys })

eachEngine('a cleared range is gone for every read at once, and takes new records', async (t, db) => {
  const store = await filled(db, { ttl: 3_600_000 })
  const before = await db.begin({ readOnly: true })
  const rewritten = times(150, (at) => 3000 + at)
  await Promise.all([
    store.put(2000, { tag: -1 }),
    store.clear(RANGE),
    // Each takes the unique value of another cleared record.
    ...rewritten.map((key) => store.put(key, { tag: key + 200 }, { ifVersion: null })),
  ])
  const after = await db.begin({ readOnly: true })
  t.deepEqual(
    [await store.get(2000), await store.has(3500), await store.delete(3501)],
    [undefined, false, false],
  )
  const left = holding(ascending([...OUTSIDE, ...rewritten]))
  t.deepEqual(await contents(store.in(after)), left)
  t.is(await store.in(before).count(), SIZE)
  await assertSound(db)
  await Promise.all([before.discard(), after.discard()])
  await db.compact()
  t.deepEqual(await contents(store), left)
})

eachEngine('a transaction sees its own clears and writes over a range that is being swept', async (t, db) => {
  const store = await filled(db)
  await store.clear({ gte: 2000, lt: RANGE.lt })
  const left = holding(ascending([...OUTSIDE, 500, 3000]))
  let runs = 0
  await db.transaction(async (tx) => {
    runs++
    const own = store.in(tx)
    await own.put(600, { tag: 600 })
    await own.put(2500, { tag: 2500 })
    await own.clear(RANGE)
    await own.put(500, { tag: 500 })
    await own.put(3000, { tag: 3000 })
    t.deepEqual(await contents(own), left)
  })
  t.is(runs, 1)
  t.deepEqual(await contents(store), left)
})

eachEngine('a clear conflicts with whoever read in its range', async (t, db) => {
  const store = await filled(db)
  const reads = [
    (own) => own.get(3500),
    (own) => own.count(),
    (own) => own.keys({ gte: 3500, limit: 1 }).toArray(),
    (own) => own.by('tag').get(3500),
    (own) => own.get(5),
  ]
  const transactions = await Promise.all(reads.map(() => db.begin()))
  for (const [at, tx] of transactions.entries()) {
    await reads[at](store.in(tx))
    await store.in(tx).put(-1, { tag: -1 })
  }
  await store.clear(RANGE)
  const elsewhere = transactions.pop()
  for (const tx of transactions) await rejects(t, 'CONFLICT', () => tx.commit())
  await elsewhere.commit()
})

eachEngine('the edges of a cleared range go with it, and do not return with a key', async (t, db) => {
  const store = await filled(db)
  const next = await relation(db, 'next', { from: store, to: store })
  await next.addMany([5, 99, 3000, 3500, RANGE.lt - 1].map((from) => ({ from, to: from + 1 })))
  await Promise.all([store.clear(RANGE), store.put(3000, { tag: 3000 }), store.put(3001, { tag: 3001 })])
  const look = () => Promise.all([next.count(), next.has(5, 6), next.has(3000, 3001), next.has(3500, 3501)])
  t.deepEqual(await look(), [1, true, false, false])
  await rejects(t, 'NOT_FOUND', () => next.add(5, 3600))
  await db.compact()
  t.deepEqual(await look(), [1, true, false, false])
})

eachEngine('watchers and the change log hear of each cleared record once, with its value', async (t, db) => {
  const store = await filled(db)
  await db.setChangeLog({ keepMs: 60_000 })
  const feed = store.watch()
  await db.transaction(async (tx) => {
    await store.in(tx).clear(RANGE)
    await store.in(tx).put(200, { tag: -1 })
  })
  await db.compact()
  await store.put('end', { tag: 'end' })
  const heard = async (changes) => {
    const all = []
    for await (const { op, key, previous } of changes) {
      if (key === 'end') return all.sort((a, b) => a[1] - b[1])
      if (op !== 'insert') all.push([op, key, previous.tag])
    }
  }
  const expected = times(RANGE.lt - RANGE.gte, (at) => at + RANGE.gte).map((key) => [
    key === 200 ? 'update' : 'delete',
    key,
    key,
  ])
  t.deepEqual(await heard(feed), expected)
  t.deepEqual(await heard(db.changes()), expected)
})

eachEngine(
  'a record that two clears cover is heard to go once, and comes back as an insert',
  async (t, db) => {
    const store = await filled(db)
    const feed = store.watch({ gte: 1990, lt: 1991 })
    await store.clear({ gte: 0, lt: 2000 })
    await db.transaction(async (tx) => {
      await store.in(tx).clear({ gte: 1000, lt: SIZE })
      await store.in(tx).put(1990, { tag: -1 })
    })
    await store.put(1990.75, { tag: 'end' })
    const heard = []
    for await (const { op, key } of feed) {
      if (key === 1990.75) break
      if (key === 1990) heard.push(op)
    }
    t.deepEqual(heard, ['delete', 'insert'])
  },
)

eachEngine(
  'a range that has not been swept stays cleared in a backup and after a reopen',
  async (t, db, { reopen }) => {
    const store = await filled(db)
    await Promise.all([store.clear(RANGE), store.put(3500, { tag: 3500 })])
    const left = holding(ascending([...OUTSIDE, 3500]))
    const path = join(temporaryDirectory(t), 'copy')
    t.deepEqual(await db.backup(path), { records: left.count })
    for (const again of [await open(path), await reopen()]) {
      t.deepEqual(await contents(await again.store('s', { indexes })), left)
      await assertSound(again)
      await again.close()
    }
  },
  { needs: ['durable'] },
)
