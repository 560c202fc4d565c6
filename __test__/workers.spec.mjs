import { contents, times, until, volume } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'
import { startChild, startWorker } from './support/programs.mjs'

const durable = { needs: ['durable'] }
const openShared = (db) => db.store('shared', { cache: { maxEntries: 100 } })

eachEngine(
  'a cached read sees what another thread has just written, in both directions',
  async (t, db, mode) => {
    const shared = await openShared(db)
    const worker = await startWorker(t, mode.target)
    for (const round of times(100)) {
      await worker.call('store', 'put', 'a', { round, by: 'worker' })
      for (let pass = 0; pass < 3; pass++) t.deepEqual(await shared.get('a'), { round, by: 'worker' })
      await worker.call('store', 'get', 'a')
      await shared.put('a', { round, by: 'main' })
      t.deepEqual(await worker.call('store', 'get', 'a'), { round, by: 'main' })
      await shared.get('a')
    }
    await worker.call('store', 'clear')
    t.is(await shared.get('a'), undefined)
    await worker.call('db', 'dropStore', 'shared')
    await t.throwsAsync(() => shared.get('a'), { code: 'STORE_NOT_FOUND' })
  },
  durable,
)

eachEngine(
  'updates, counters and generated keys stay exact across threads',
  async (t, db, mode) => {
    const shared = await openShared(db)
    await shared.put('total', 0)
    const workers = await Promise.all(times(3, () => startWorker(t, mode.target)))
    const everywhere = (...request) => Promise.all(workers.map((worker) => worker.call(...request)))
    const here = times(200, () => shared.update('total', (total) => total + 1))
    await Promise.all([...here, everywhere('increment', 'total', 200)])
    t.is(await shared.get('total'), 800)
    const totals = (await everywhere('add', 'a', 200)).flat().toSorted((a, b) => a - b)
    t.deepEqual(
      totals,
      times(600, (index) => index + 1),
    )
    t.is(new Set((await everywhere('insert', 200)).flat()).size, 600)
    t.is(await shared.count(), 601)
  },
  durable,
)

eachEngine(
  'threads that meet new object shapes at the same time read each other correctly',
  async (t, db, mode) => {
    const shared = await openShared(db)
    const worker = await startWorker(t, mode.target)
    for (const round of times(50)) {
      const [mine, theirs] = [{ [`main${round}`]: 1 }, { [`worker${round}`]: 2 }]
      await Promise.all([worker.call('store', 'put', 'theirs', theirs), shared.put('mine', mine)])
      t.deepEqual(await contents(shared), { mine, theirs })
      t.deepEqual(await worker.call('store', 'getMany', ['mine', 'theirs']), [mine, theirs])
    }
  },
  durable,
)

eachEngine(
  'a worker keeps the database open after the main thread closes it',
  async (t, db, mode) => {
    const worker = await startWorker(t, mode.target)
    await db.close()
    await worker.call('store', 'put', 'a', 1)
    await worker.call('db', 'close')
    t.is(await (await openShared(await mode.reopen())).get('a'), 1)
  },
  durable,
)

eachEngine(
  'a worker terminated in mid-write leaves no snapshot or transaction behind',
  async (t, db, mode) => {
    const shared = await openShared(db)
    for (const round of times(5)) {
      const worker = await startWorker(t, mode.target)
      await worker.call('leaveWorkUnfinished')
      await worker.terminate()
      await shared.put('after', round)
      t.deepEqual(await shared.getMany(['after', 'uncommitted']), [round, undefined])
    }
    await until('the snapshots are freed', async () => (await db.stats()).snapshots.open === 0)
  },
  durable,
)

eachEngine(
  'workers in turn write and exit without closing, in a process that never loads the package itself',
  async (t, db, mode) => {
    await db.close()
    const count = mode.name === 'btree' ? 50 : volume(12, 50)
    const { code, stderr } = await startChild(t, 'workers-in-turn', { target: mode.target, count }).ended
    t.is(code, 0, stderr)
    t.deepEqual(await (await (await mode.reopen()).store('turns')).keys().toArray(), times(count))
  },
  durable,
)
