import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import {
  emptyChangeLog,
  outcome,
  outlive,
  pinnedCursor,
  rejects,
  storeWith,
  times,
  until,
  volume,
} from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const onDisk = { needs: ['onDisk'] }
const sizeOf = async (db) => (await db.stats()).sizeOnDisk

eachEngine('stats reports records, commits and how they were grouped', async (t, db, mode) => {
  const store = await db.store('notes')
  const before = await db.stats()
  await Promise.all(times(2000, (index) => store.put(index, index)))
  const after = await db.stats()
  t.like(after, { engine: mode.engine, pendingBytes: 0, conflicts: 0, expired: 0 })
  if (!mode.remote) t.is(after.multiProcess, mode.shared)
  t.deepEqual(after.stores, [{ name: 'notes', records: 2000 }])
  t.true(after.sequence > before.sequence && after.sequence >= (await store.getEntry(1999)).version)
  const [commits, groups] = [after.commits - before.commits, after.groups - before.groups]
  t.true(groups >= 1 && groups <= commits && groups < 2000, `${commits} commits in ${groups} groups`)
  if (mode.durable) t.true(after.sizeOnDisk > 0)
})

eachEngine('verify counts the records, changes nothing and runs beside writers', async (t, db) => {
  const store = await storeWith(db, 'notes', { a: 1, b: 2, c: 3 })
  const { sequence } = await db.stats()
  t.deepEqual(await db.verify(), { ok: true, records: 3, problems: [] })
  t.is((await db.stats()).sequence, sequence)
  for (const round of times(10)) {
    const writes = Promise.all(times(200, (index) => store.put([round, index], index)))
    t.like(await db.verify(), { ok: true })
    await writes
  }
})

eachEngine(
  'compact gives back the space of deleted records and keeps the rest',
  async (t, db, mode) => {
    const store = await db.store('notes', { codec: 'bytes' })
    const kept = randomBytes(4000)
    await store.putMany(times(5000, (index) => [index, index === 4999 ? kept : randomBytes(4000)]))
    await db.flush()
    await store.clear({ lt: 4999 })
    const { before, after } = await db.compact()
    t.true(before - after > 10_000_000, `from ${before} to ${after} bytes`)
    await store.put('later', kept)
    const values = await (await (await mode.reopen()).store('notes', { codec: 'bytes' })).values().toArray()
    t.deepEqual(
      values.map((value) => kept.equals(value)),
      [true, true],
    )
  },
  onDisk,
)

eachEngine(
  'compact is BUSY while a cursor or transaction stays open, and harms neither',
  async (t, db) => {
    const store = await storeWith(db, 'notes', { a: 1 })
    const cursor = store.cursor()
    await rejects(t, 'BUSY', () => db.compact({ timeout: 50 }))
    t.deepEqual(await cursor.next(), ['a', 1])
    await cursor.close()
    const tx = await db.begin()
    await rejects(t, 'BUSY', () => db.compact({ timeout: 50 }))
    await store.in(tx).put('a', 2)
    await tx.commit()
    const during = [db.compact(), store.put('b', 3), store.get('a')]
    t.deepEqual(await Promise.all(during.map(outcome)), ['ok', 'ok', 'ok'])
    t.deepEqual(await store.getMany(['a', 'b']), [2, 3])
  },
  { needs: ['pages'] },
)

eachEngine(
  'compact keeps what an open transaction reads, whether it waits for it or not',
  async (t, db, mode) => {
    const store = await storeWith(db, 'notes', { a: 1, b: 2 })
    const tx = await db.begin({ readOnly: true })
    await store.put('a', 3)
    await store.delete('b')
    const result = await outcome(db.compact({ timeout: 50 }))
    if (mode.durable) t.is(result, mode.onDisk ? 'BUSY' : 'ok')
    t.deepEqual(
      [await store.in(tx).getMany(['a', 'b']), await store.getMany(['a', 'b'])],
      [
        [1, 2],
        [3, undefined],
      ],
    )
    await tx.discard()
  },
)

eachEngine(
  'clearing and reloading 50 MB ten times reuses the space',
  async (t, db, mode) => {
    const store = await db.store('blobs', { codec: 'bytes' })
    const entries = times(2000, (index) => [index, randomBytes(25_000)])
    const sizes = []
    for (let round = 0; round < 10; round++) {
      await store.clear()
      await store.putMany(entries)
      await emptyChangeLog(db, mode)
      await db.flush()
      sizes.push(await sizeOf(db))
    }
    // Without reuse the last five rounds add 250 MB, and all ten need 500 MB.
    t.true(
      sizes[9] - Math.max(...sizes.slice(0, 5)) < 200e6 && sizes[9] < 450e6,
      `sizes after each round: ${sizes}`,
    )
    t.is(await store.count(), 2000)
  },
  // A small cache keeps the logs, whose size depends on timing, out of the figure.
  { ...onDisk, options: { cache: { maxBytes: 32 << 20 } } },
)

eachEngine('abandoned cursors show in stats and hinder no read', async (t, db, mode) => {
  const count = mode.name === 'btree' ? 1000 : volume(200, 1000)
  const store = await db.store('notes')
  const cursors = []
  for (const round of times(count)) {
    await store.put('a', round)
    cursors.push(await pinnedCursor(store, mode))
  }
  await outlive(50)
  const { open, oldestAgeMs } = (await db.stats()).snapshots
  t.true(open >= count && oldestAgeMs >= 40, `${open} open, the oldest for ${oldestAgeMs} ms`)
  t.is(await store.get('a'), count - 1)
  t.deepEqual(
    [await cursors[0].next(), await cursors[100].next()],
    [
      ['a', 0],
      ['a', 100],
    ],
  )
})

eachEngine(
  'the file stops growing once abandoned scans expire',
  async (t, db, mode) => {
    const store = await db.store('blobs', { codec: 'bytes' })
    await store.putMany(times(2000, (index) => [index, randomBytes(1)]))
    const blob = randomBytes(100_000)
    const scans = []
    for (let round = 0; round < 200; round++) {
      await store.put('blob', blob)
      scans.push(store.keys()[Symbol.asyncIterator]())
      await scans[round].next()
    }
    await until('the snapshots expire', async () => (await db.stats()).snapshots.open === 0)
    await emptyChangeLog(db, mode)
    async function overwrite(rounds) {
      for (let round = 0; round < rounds; round++) {
        await store.put('blob', blob)
        if (round % 50 === 0) await emptyChangeLog(db, mode)
      }
    }
    // The trimmed changes' pages are free only a few checkpoints later, and the file may grow until then.
    if (!mode.optionalLog) await overwrite(100)
    await db.flush()
    const before = await sizeOf(db)
    await overwrite(1000)
    const growth = (await sizeOf(db)) - before
    t.true(growth < 20e6, `100 MB of overwrites grew the file by ${growth} bytes`)
  },
  // The logs grow to a share of the cache's budget, so that is kept well below the bytes written.
  { needs: ['pages'], options: { idleTimeout: 1000, cache: { maxBytes: 32 << 20 } } },
)

eachEngine(
  'a cursor that is made during a compaction has its snapshot at once',
  async (t, db) => {
    const store = await db.store('notes')
    await store.putMany(times(2000, (key) => [key, 'first'.padEnd(1000)]))
    for (const round of times(10)) {
      await store.put(0, round)
      const compacted = db.compact()
      await sleep(round)
      const cursors = [store.cursor(), store.cursor(), store.cursor()]
      const written = store.put(0, 'later')
      const unread = cursors[2].close()
      const rows = [cursors[0].next(), cursors[1].nextSync()]
      t.deepEqual(await Promise.all(rows), [
        [0, round],
        [0, round],
      ])
      await Promise.all([cursors[0].close(), cursors[1].close(), unread, written, compacted])
    }
  },
  onDisk,
)
