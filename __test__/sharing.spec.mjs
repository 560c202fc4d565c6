// What holds between threads holds between processes, wherever several may share a database.
import { brief, eventsSoFar, take } from './fixtures/feeds.mjs'
import { keysOf, outlive, rejects, times, until, volume } from './support/checks.mjs'
import { eachEngine, openForTest } from './support/modes.mjs'
import { startProcess } from './support/programs.mjs'

const openShared = (db, options) => db.store('shared', { cache: { maxEntries: 100 }, ...options })
const whereShared = (title, body) => eachEngine(title, body, { needs: ['shared'] })

/** Gives a function that runs the action which `request(place)` names in three processes at once. */
async function startThree(t, target) {
  const others = await Promise.all(times(3, () => startProcess(t, target)))
  return (request) => Promise.all(others.map((other, place) => other.call(...request(place))))
}

whereShared('a cached read sees what another process has just written, both ways', async (t, db, mode) => {
  const shared = await openShared(db)
  const other = await startProcess(t, mode.target)
  for (const round of times(volume(30, 500))) {
    const [theirs, mine] = [{ [`theirs${round}`]: round }, { [`mine${round}`]: round }]
    await other.call('store', 'put', 'a', theirs)
    if (mode.sync) t.deepEqual(shared.getSync('a'), theirs)
    for (let pass = 0; pass < 3; pass++) t.deepEqual(await shared.get('a'), theirs)
    await other.call('store', 'get', 'a')
    await shared.put('a', mine)
    t.deepEqual(await other.call('store', 'get', 'a'), mine)
    await shared.get('a')
  }
  await other.call('store', 'clear')
  t.deepEqual([await shared.get('a'), await shared.count()], [undefined, 0])
  await other.call('db', 'dropStore', 'shared')
  await rejects(t, 'STORE_NOT_FOUND', () => shared.get('a'))
  await rejects(t, 'STORE_NOT_FOUND', () => shared.put('a', 1))
})

whereShared('updates, counters and generated keys stay exact across processes', async (t, db, mode) => {
  const each = volume(50, 500)
  const shared = await openShared(db)
  await shared.put('total', 0)
  const everywhere = await startThree(t, mode.target)
  const here = times(each, () => shared.update('total', (total) => total + 1))
  await Promise.all([...here, everywhere(() => ['increment', 'total', each])])
  t.is(await shared.get('total'), 4 * each)
  await shared.delete('total')

  const totals = (await everywhere(() => ['add', 'a', 200])).flat().toSorted((a, b) => a - b)
  t.deepEqual(
    totals,
    times(600, (index) => index + 1),
  )
  const keys = (await everywhere(() => ['insert', 200])).flat()
  t.deepEqual([new Set(keys).size, await shared.count()], [600, 600])
  const last = await shared.insert('last')
  t.true(keys.every((key) => key < last))
})

whereShared('of the processes that race for a unique value, exactly one gets it', async (t, db, mode) => {
  const shared = await openShared(db, { indexes: { seat: { on: 'seat', unique: true } } })
  const everywhere = await startThree(t, mode.target)
  const results = await everywhere((place) => ['claim', place, 100])
  const winners = times(100, (seat) => {
    const outcomes = results.map((result) => result[seat])
    t.deepEqual(outcomes.toSorted(), ['UNIQUE_VIOLATION', 'UNIQUE_VIOLATION', 'ok'])
    return [outcomes.indexOf('ok'), seat]
  })
  t.deepEqual(await keysOf(shared.by('seat')), winners)
})

whereShared('transactions of several processes cannot all fill one empty range', async (t, db, mode) => {
  const everywhere = await startThree(t, mode.target)
  await everywhere((place) => ['fillEmpty', place, 50])
  const groups = (await keysOf(await openShared(db))).map(([group]) => group)
  t.deepEqual(groups, times(50))
})

whereShared(
  'a transaction conflicts only with what another process did to its reads',
  async (t, db, mode) => {
    const shared = await openShared(db)
    const other = await startProcess(t, mode.target)
    for (const [write, conflicts] of [
      [['put', 'a', 2], true],
      [['put', 'range:new', 2], true],
      [['delete', 'range:old'], true],
      [['clear'], true],
      [['put', 'elsewhere', 2], false],
    ]) {
      await shared.putMany(Object.entries({ a: 1, 'range:old': 1 }))
      const tx = await db.begin()

      await keysOf(shared.in(tx), { prefix: 'range:' })
      await other.call('store', ...write)
      t.is(await shared.in(tx).get('a'), 1)
      await shared.in(tx).put('result', 1)
      if (conflicts) await rejects(t, 'CONFLICT', () => tx.commit())
      else await tx.commit()
      t.is(await shared.has('result'), !conflicts, String(write))
    }
  },
)

whereShared('records of a killed process expire, and each is swept once', async (t, db, mode) => {
  const shared = await openShared(db, { indexes: { seat: { on: 'seat', unique: true } } })
  const [writer, bystander] = await Promise.all(times(2, () => startProcess(t, mode.target)))
  const watcher = shared.watch()
  await writer.call(
    'store',
    'putMany',
    times(20, (seat) => [seat, { seat }]),
    { ttl: 300 },
  )
  await Promise.all([writer.terminate(), shared.get(0), bystander.call('store', 'get', 0)])
  await outlive(300)
  t.deepEqual([await shared.get(0), await bystander.call('store', 'get', 0)], [undefined, undefined])
  t.is(await shared.count(), 0)
  const events = (await take(watcher, 40)).map(({ op, key }) => `${op} ${key}`)
  t.deepEqual(events.slice(20).toSorted(), times(20, (seat) => `expire ${seat}`).toSorted())
  t.deepEqual(await eventsSoFar(watcher, shared), [])
  await bystander.call('store', 'put', 'successor', { seat: 0 })
})

whereShared('a watcher hears every process once, in commit order', async (t, db, mode) => {
  const shared = await openShared(db)
  await shared.put('n', 0)
  const everywhere = await startThree(t, mode.target)
  const watcher = shared.watch()
  const here = times(25, () => shared.update('n', (n) => n + 1))
  const writing = Promise.all([...here, everywhere(() => ['increment', 'n', 25])])
  for (const previous of times(100)) {
    t.deepEqual(brief(await take(watcher, 1)), [['update', 'n', previous + 1, previous]])
    t.true((await shared.get('n')) > previous)
  }
  await writing
  t.deepEqual(await eventsSoFar(watcher, shared), [])
})

whereShared('a process that only listens hears of the writes of another', async (t, db, mode) => {
  const shared = await openShared(db)
  const other = await startProcess(t, mode.target)
  const feeds = [shared.watch(), db.changes({ stores: ['shared'] })]
  const heard = Promise.all(feeds.map(async (feed) => brief(await take(feed, 2))))
  await other.call('store', 'put', 'a', { shape: 'unseen here' })
  await other.call('store', 'delete', 'a')
  const expected = [
    ['insert', 'a', { shape: 'unseen here' }, undefined],
    ['delete', 'a', undefined, { shape: 'unseen here' }],
  ]
  t.deepEqual(await heard, [expected, expected])
})

whereShared('a process keeps an index that another added while it was writing', async (t, db, mode) => {
  const shared = await openShared(db)
  await shared.putMany(times(2000, (id) => [id, { id }]))
  const other = await startProcess(t, mode.target)
  const progress = { building: true, next: 2000 }
  const declared = other.call('declare', { id: { on: 'id', unique: true } })
  const writeNext = () => shared.put(progress.next, { id: progress.next++ })
  const writing = times(4, async () => {
    while (progress.building) await writeNext()
  })
  await Promise.all([declared.finally(() => (progress.building = false)), ...writing])
  await writeNext()
  t.deepEqual(await keysOf(shared.by('id')), times(progress.next))
  await rejects(t, 'UNIQUE_VIOLATION', () => shared.put('twin', { id: 7 }))

  await other.call('store', 'dropIndex', 'id')
  await shared.put('twin', { id: 7 })
  await rejects(t, 'INDEX_NOT_FOUND', () => shared.by('id').get(7))
})

whereShared(
  'a process killed in mid-write holds up no one and leaves nothing half done',
  async (t, db, mode) => {
    const shared = await openShared(db)
    for (const round of times(volume(3, 30))) {
      const other = await startProcess(t, mode.target)
      await other.call('leaveWorkUnfinished')
      await other.terminate()
      await shared.put('after', round)
      t.deepEqual(await shared.getMany(['after', 'uncommitted']), [round, undefined])
    }
    await t.notThrowsAsync(db.compact())
  },
)

whereShared('a snapshot stays whole while another process rewrites and compacts', async (t, db, mode) => {
  const shared = await openShared(db)
  const rows = (round) => times(500, (key) => [key, `${round}`.repeat(200)])
  await shared.putMany(rows(0))
  const other = await startProcess(t, mode.target)
  const tx = await db.begin({ readOnly: true })
  for (const round of [1, 2, 3]) await other.call('store', 'putMany', rows(round))
  const compacted = other.call('db', 'compact', { timeout: 50 })
  if (mode.pages) await t.throwsAsync(compacted, { code: 'BUSY' })
  else await compacted
  t.deepEqual(await shared.in(tx).entries().toArray(), rows(0))
  await tx.discard()
  t.deepEqual(await shared.entries().toArray(), rows(3))
})

whereShared('a read-only process follows the writers beside it', async (t, db, mode) => {
  await db.close()
  const writer = await startProcess(t, mode.target)
  const reader = await openForTest(t, { ...mode.target, readOnly: true })
  const shared = await openShared(reader)
  const watcher = shared.watch()
  for (const round of times(10)) {
    await writer.call('store', 'put', 'a', round)
    t.is(await shared.get('a'), round)
  }
  const heard = (await take(watcher, 10)).map(({ value }) => value)
  t.deepEqual(heard, times(10))
  await rejects(t, 'READ_ONLY', () => shared.put('a', 0))

  await writer.call('leaveWorkUnfinished')
  await until('the writer is busy', () => shared.has(['busy', 0]))
  await writer.terminate()
  t.is(await shared.get('a'), 9)
  await (await startProcess(t, mode.target)).call('store', 'put', 'a', 'from a later writer')
  t.is(await shared.get('a'), 'from a later writer')
  await reader.close()
})
