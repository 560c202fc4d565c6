// Long transactions beside short ones, more writes than anyone awaits, and large values.
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { restore } from 'cairnkv'
import { times } from './support/checks.mjs'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { startPeer } from './support/peers.mjs'

const limits = createRequire(import.meta.url)('../dist/limits.json')
const KEYS = 2000
/** Two runs earn a claim. A busy machine can outlast a few leases. */
const FEW_RUNS = 12

const longReads = {
  gets: async (notes) => {
    for (let key = 0; key < KEYS; key++) await notes.get(key)
  },
  'a scan': (notes) => notes.values().toArray(),
  'a count of a range': (notes) => notes.count({ gte: 0 }),
  'an index': (notes) => notes.by('n').values().toArray(),
}

async function filled(db) {
  const notes = await db.store('notes', { indexes: { n: 'n' } })
  await notes.putMany(times(KEYS, (key) => [key, { n: 0 }]))
  return notes
}

/** Gives how often the transaction ran. Each run lasts until others have committed, or had the time to. */
async function runsOf(db, notes, read) {
  const other = await db.store('other')
  let runs = 0
  await db.transaction(async (tx) => {
    runs++
    await read(notes.in(tx))
    for (let turn = 0; turn < 5; turn++) await other.put(turn, turn)
    await notes.in(tx).put('total', { n: 0 })
  })
  return runs
}

inMode('btree', 'a long transaction gets its turn beside short ones', async (t) => {
  const db = await openForTest(t, temporaryDirectory(t))
  const notes = await filled(db)
  let isOver = false
  const short = times(4, async (lane) => {
    for (let key = lane; !isOver; key = (key + 4) % KEYS) await notes.update(key, ({ n }) => ({ n: n + 1 }))
  })
  try {
    for (const [name, read] of Object.entries(longReads))
      t.true((await runsOf(db, notes, read)) <= FEW_RUNS, name)
  } finally {
    isOver = true
    await Promise.all(short)
  }
})

inMode('multiProcess', 'a long transaction gets its turn beside those of another process', async (t) => {
  const target = { path: join(temporaryDirectory(t), 'db'), multiProcess: true }
  const db = await openForTest(t, target)
  const notes = await filled(db)
  const peer = await startPeer(t, target)
  await peer.call('begin', 'updateInTurn', KEYS)
  for (const [name, read] of Object.entries(longReads))
    t.true((await runsOf(db, notes, read)) <= FEW_RUNS, name)
  await peer.call('end')
})

inMode('memory', 'a claim holds back no plain write, and ends when its transaction gives up', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  const notes = await filled(db)
  let runs = 0
  const givingUp = db.transaction(async (tx) => {
    await longReads.gets(notes.in(tx))
    await notes.put(++runs, { n: 1 })
    if (runs === 3) throw new Error('no more')
    await notes.in(tx).put('total', { n: 0 })
  })
  await t.throwsAsync(givingUp, { message: 'no more' })
  await notes.update(100, () => ({ n: 1 }))
  t.is((await db.stats()).conflicts, 2)
})

inMode('memory', 'writes count as pending until their answers are taken', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  const store = await db.store('s')
  const { pendingWrites } = limits
  limits.pendingWrites = 20_000
  t.teardown(() => (limits.pendingWrites = pendingWrites))
  const writes = times(20_010, (key) => store.put(key, key, key === 15_000 ? { ifVersion: 1 } : undefined))
  const codes = (await Promise.allSettled(writes)).flatMap(({ reason }, key) =>
    reason ? [[key, reason.code]] : [],
  )
  t.deepEqual(codes, [[15_000, 'VERSION_MISMATCH'], ...times(10, (at) => [20_000 + at, 'OVERLOADED'])])
  await nextTurn()
  await store.put('later', 1)
  t.is(await store.count(), 20_000)
})

const large = (fill, bytes = 2 << 20) => Buffer.alloc(bytes, `${fill} and more`)

eachEngine('large values are whole wherever they are read', async (t, db) => {
  const store = await db.store('s', { codec: 'bytes' })
  await db.setChangeLog({ keepMs: 60_000 })
  await store.put('a', large('first', 3 << 20))
  const before = await db.begin({ readOnly: true })
  await Promise.all([store.put('a', large('a')), store.put('b', large('b')), store.put('c', large('c'))])
  await Promise.all([store.expire('b', 3_600_000), store.put('c', large('c', 20))])
  const same = (values, expected) => values.map((value, at) => expected[at].equals(value))
  const expected = [large('a'), large('b'), large('c', 20)]
  // A read that needs no value must not leave its stub in the cache.
  t.deepEqual([await store.has('a'), await store.keys().toArray()], [true, ['a', 'b', 'c']])
  t.deepEqual(same(await store.getMany(['a', 'b', 'c']), expected), [true, true, true])
  t.true(large('first', 3 << 20).equals(await store.in(before).get('a')))
  await before.discard()
  for await (const { op, value, previous } of db.changes()) {
    if (op !== 'update') continue
    t.deepEqual(same([value, previous], [large('a'), large('first', 3 << 20)]), [true, true])
    break
  }
  const path = join(temporaryDirectory(t), 'dump')
  await db.dump(path)
  const copy = await restore(path, { engine: 'memory' })
  t.teardown(() => copy.close())
  const copied = await (await copy.store('s', { codec: 'bytes' })).values().toArray()
  t.deepEqual(same(copied, expected), [true, true, true])
})

inMode('btree', 'large values take about their size on disk, and give it back', async (t) => {
  const db = await openForTest(t, temporaryDirectory(t))
  const store = await db.store('s', { codec: 'bytes' })
  for (const key of [0, 1, 2]) await store.put(key, large(key, 8 << 20))
  t.true((await db.compact()).after < 27 << 20)
  await store.put(0, large(0, 20))
  await store.delete(1)
  t.true((await db.compact()).after < 10 << 20)
  await store.clear()
  t.true((await db.compact()).after < 2 << 20)
})
