import { open } from 'cairnkv'
import { contents, gate, keysOf, outcome, rejects, storeWith, times, until } from './support/checks.mjs'
import { eachEngine, openForTest } from './support/modes.mjs'

const durable = { needs: ['durable'] }

eachEngine('after close, every call rejects with CLOSED', async (t, db) => {
  const store = await storeWith(db, 'notes', { a: 1 }, { cache: { maxEntries: 10 } })
  const hits = await db.counters('hits')
  await store.get('a')
  const cursor = store.cursor()
  await db[Symbol.asyncDispose]()
  for (const method of ['get', 'has', 'getEntry', 'delete', 'insert']) {
    await rejects(t, 'CLOSED', () => store[method]('a'))
  }
  for (const method of ['storeNames', 'describe', 'flush', 'stats', 'verify', 'compact', 'begin']) {
    await rejects(t, 'CLOSED', () => db[method]())
  }
  for (const call of [
    () => store.put('a', 2),
    () => store.update('a', () => 2),
    () => store.count(),
    () => store.clear(),
    () => hits.add('a'),
    () => cursor.next(),
    () => db.store('notes'),
    () => db.dropStore('notes'),
    () => db.transaction(async () => {}),
    () => db.view(async () => {}),
  ]) {
    await rejects(t, 'CLOSED', call)
  }
  await t.notThrowsAsync(() => db.close())
})

eachEngine('a scan whose database closes fails instead of ending', async (t, db) => {
  const store = await storeWith(db, 'notes', { a: 1, b: 2, c: 3 })
  const rows = store.entries()[Symbol.asyncIterator]()
  t.deepEqual((await rows.next()).value, ['a', 1])
  await db.close()
  await rejects(t, 'CLOSED', () => rows.next())
})

eachEngine(
  'close does not wait for a transaction left open, which then cannot commit',
  async (t, db, mode) => {
    const store = await db.store('notes')
    const tx = await db.begin()
    await store.in(tx).put('a', 1)
    await db.close()
    await rejects(t, 'CLOSED', () => tx.commit())
    if (mode.durable) t.is(await (await (await mode.reopen()).store('notes')).count(), 0)
  },
)

eachEngine('close waits for every write that was called before it', async (t, db, mode) => {
  const store = await db.store('notes')
  const writes = times(1000, (index) => store.put(index, index))
  writes.push(store.update(0, () => 'updated'))
  const settled = Promise.all(writes.map(outcome))
  const closed = db.close()
  await rejects(t, 'CLOSED', () => store.put('late', 1))
  await closed
  t.deepEqual(new Set(await settled), new Set(['ok']))
  if (!mode.durable) return
  const reopened = await (await mode.reopen()).store('notes')
  t.deepEqual([await keysOf(reopened), await reopened.get(0)], [times(1000), 'updated'])
})

eachEngine(
  'opens and closes that overlap all succeed',
  async (t, db, mode) => {
    await db.close()
    const visit = async () => {
      for (let turn = 0; turn < 5; turn++) {
        const handle = await open(mode.target)
        await (await handle.counters('visits')).add('total')
        await handle.close()
      }
    }
    await Promise.all(times(4, visit))
    t.is(await (await (await mode.reopen()).counters('visits')).get('total'), 20)
  },
  durable,
)

eachEngine(
  'a read-only handle reads, and refuses every write',
  async (t, first, mode) => {
    await storeWith(first, 'notes', { a: 1 })
    const db = await mode.reopen({ readOnly: true })
    const store = await db.store('notes')
    for (const write of [
      () => store.put('a', 2),
      () => store.update('a', () => 2),
      () => store.delete('a'),
      () => store.clear(),
      () => db.dropStore('notes'),
      () => db.transaction((tx) => store.in(tx).put('a', 2)),
      () => db.compact(),
    ]) {
      await rejects(t, 'READ_ONLY', write)
    }
    t.true(['READ_ONLY', 'STORE_NOT_FOUND'].includes(await outcome(db.store('new'))))
    t.deepEqual(await db.view((tx) => contents(store.in(tx))), { a: 1 })
  },
  { needs: ['readOnly'] },
)

eachEngine(
  'a read-only handle beside a writable one sees its writes and gains no rights',
  async (t, db, mode) => {
    const writer = await db.store('notes')
    const reader = await (await openForTest(t, { ...mode.target, readOnly: true })).store('notes')
    await writer.put('a', 1)
    await rejects(t, 'READ_ONLY', () => reader.put('a', 2))
    t.is(await reader.get('a'), 1)
  },
  { needs: ['readOnly'] },
)

eachEngine(
  'flush resolves after the writes before it, with relaxed durability too',
  async (t, db) => {
    const store = await db.store('notes')
    const writes = Promise.all(times(500, (index) => store.put(index, index)))
    await db.flush()
    t.deepEqual([await store.count(), (await db.stats()).pendingBytes], [500, 0])
    await writes
  },
  { options: { durability: 'relaxed' } },
)

eachEngine(
  'an idle cursor or transaction loses its snapshot and says so',
  async (t, db) => {
    const store = await db.store('notes')
    await store.putMany(times(20_000).entries())
    const cursor = store.cursor()
    const tx = await db.begin()
    await store.in(tx).put('doomed', await store.in(tx).get(0))
    const resume = gate()
    const scan = outcome(
      (async () => {
        for await (const key of store.keys()) if (key === 0) await resume.released
      })(),
    )
    await store.put('other', 1)
    await until('the snapshots expire', async () => (await db.stats()).snapshots.open === 0)
    resume.release()
    t.is(await scan, 'SNAPSHOT_EXPIRED')
    await rejects(t, 'SNAPSHOT_EXPIRED', () => cursor.next())
    await rejects(t, 'SNAPSHOT_EXPIRED', () => store.in(tx).get(1))
    t.not(await outcome(tx.commit()), 'ok')
    t.false(await store.has('doomed'))
  },
  { options: { idleTimeout: 1500 } },
)
