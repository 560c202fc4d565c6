// What only a database on a server has: tables, a pool, passwords and a network that fails.
import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import { destroy, open } from 'cairnkv'
import { brief, eventsSoFar, take } from './fixtures/feeds.mjs'
import { contents, gate, outcome, rejects, storeWith, throws, times } from './support/checks.mjs'
import { assertSound, eachEngine, inMode, openForTest } from './support/modes.mjs'
import { temporaryTable } from './support/postgres.mjs'
import { startRelay } from './support/relay.mjs'
import { startProcess } from './support/programs.mjs'

const test = (title, body) => inMode('postgres', title, body)
const everything = (value) => inspect(value, { depth: null, showHidden: true, maxStringLength: null })

async function openThroughRelay(t, options) {
  const target = await temporaryTable(t)
  const relay = await startRelay(t, target.path)
  const db = await openForTest(t, { ...target, path: relay.url, ...options })
  t.teardown(relay.mend)
  return { db, relay, target }
}

eachEngine(
  'the synchronous forms are refused, also for a cached value',
  async (t, db) => {
    const options = { cache: { maxEntries: 10 }, indexes: { n: 'n' } }
    const store = await storeWith(db, 'notes', { a: { n: 1 } }, options)
    await store.get('a')
    const refused = async (each) => {
      const cursor = each.cursor()
      for (const call of [
        () => each.getSync('a'),
        () => each.hasSync('a'),
        () => [...each.entries()],
        () => each.by('n').getSync(1),
        () => cursor.nextSync(),
      ]) {
        throws(t, 'SYNC_UNSUPPORTED', call)
      }
      t.deepEqual(await cursor.next(), ['a', { n: 1 }])
      await cursor.close()
    }
    await refused(store)
    await db.transaction((tx) => refused(store.in(tx)))
  },
  { needs: ['remote'] },
)

test('two tables on one server share nothing, and destroy removes only its own', async (t) => {
  const [one, two] = [await temporaryTable(t), await temporaryTable(t)]
  const first = await openForTest(t, one.path, { table: one.table })
  const second = await openForTest(t, new URL(two.path.replace('postgres:', 'postgresql:')), {
    table: two.table,
  })
  const notes = await storeWith(second, 'notes', { a: 2 })
  const watcher = notes.watch()
  await storeWith(first, 'notes', { a: 1, b: 1 })
  await first.store('only here')
  t.deepEqual([await second.storeNames(), await contents(notes)], [['notes'], { a: 2 }])
  t.deepEqual(await eventsSoFar(watcher, notes), [])
  await first.close()
  await destroy(one.path, { table: one.table })
  t.deepEqual(await (await openForTest(t, one)).storeNames(), [])
  t.is(await notes.get('a'), 2)
})

test('processes that create one table at the same time all get it', async (t) => {
  const target = await temporaryTable(t)
  const others = await Promise.all(times(3, () => startProcess(t, target)))
  const totals = await Promise.all(others.map((other) => other.call('add', 'a', 1)))
  t.deepEqual(totals.flat().toSorted(), [1, 2, 3])
})

test('a bad table, pool size or engine is refused', async (t) => {
  const target = await temporaryTable(t)
  for (const options of [
    ...['', 7, 'x'.repeat(100), 'nul\0'].map((table) => ({ table })),
    ...[0, -1, 1.5, '2'].map((poolSize) => ({ poolSize })),
    { engine: 'lsm' },
  ]) {
    await rejects(t, 'INVALID_OPTION', () => open({ ...target, ...options }))
  }
  await rejects(t, 'NOT_FOUND', () => open({ ...target, readOnly: true }))
  await t.throwsAsync(open({ ...target, lockTimeout: 0 }), { code: 'INVALID_OPTION', message: /lockTimeout/ })
  await (await open({ ...target, lockTimeout: Infinity })).close()
})

test('500 transactions that are open at once share a pool of 2', async (t) => {
  const { db, relay } = await openThroughRelay(t, { poolSize: 2 })
  const store = await db.store('notes')
  await store.putMany(times(500, (key) => [key, key]))
  const everyoneHasRead = gate()
  let reads = 0
  const double = (key) => async (tx) => {
    const value = await store.in(tx).get(key)
    if (++reads === 500) everyoneHasRead.release()
    await everyoneHasRead.released
    await store.in(tx).put(key, value + (await store.in(tx).get(key)))
  }
  await Promise.all(times(500, (key) => db.transaction(double(key), { timeout: 120_000 })))
  t.deepEqual(
    await store.values().toArray(),
    times(500, (key) => 2 * key),
  )
  t.true(relay.mostConnections <= 2, `${relay.mostConnections} connections at once`)
})

test('no password shows in an error, in stats or in an inspected handle', async (t) => {
  const { db, relay, target } = await openThroughRelay(t, { lockTimeout: 1000 })
  const { password } = new URL(target.path)
  const store = await db.store('notes')
  const shown = [db, store, await db.stats()]
  const wrong = 'not-the-password'
  const misspelt = relay.url.replace(password, wrong)
  const inQuery = `${relay.url.replace(`:${password}`, '')}?password=${wrong}`
  for (const call of [
    () => open(misspelt),
    () => open(inQuery),
    () => destroy(misspelt),
    () => open(`${relay.url}_missing`),
    () => open(`${relay.url}?sslmode=sometimes`),
    () => open(`${relay.url}?sslmode=require`),
    () => open(relay.url.replace(/:\d+\//, ':port/')),
    () => open(relay.url.replace('postgres:', 'postgress:')),
    () => open(relay.url, { engine: 'lsm' }),
    () => open(relay.url, { tabel: 'x' }),
    () => open({ engine: 'memory', path: relay.url }),
  ]) {
    shown.push(await t.throwsAsync(call, { name: 'CairnError' }, String(call)))
  }
  relay.close()
  shown.push(await rejects(t, 'UNAVAILABLE', () => store.get('a')))
  shown.push(await rejects(t, 'UNAVAILABLE', () => open(relay.url, { lockTimeout: 50 })))
  for (const text of shown.map(everything)) t.false(text.includes(password) || text.includes(wrong), text)
})

test('calls wait for a server that is away, with the event loop free, and then go on', async (t) => {
  const { db, relay, target } = await openThroughRelay(t, { lockTimeout: 60_000 })
  const store = await storeWith(db, 'shared', { a: 1, b: 1 }, { indexes: { n: 'n' } })
  const other = await startProcess(t, target)
  const tx = await db.begin()
  await store.in(tx).put('c', 1)
  relay.close()
  const watcher = store.watch({ key: 'meanwhile' })
  let settled = 0
  const calls = [
    store.get('a'),
    store.put('d', 1),
    store.update('b', (n) => n + 1),
    store.keys({ lte: 'b' }).toArray(),
    store.cursor().next(),
    store.by('n').count(),
    db.view((view) => store.in(view).has('a')),
    tx.commit(),
    db.storeNames(),
  ].map((call) => call.finally(() => settled++))
  await other.call('store', 'put', 'meanwhile', 1)
  // Only this loop can bring the server back, so a call that blocked it would end as UNAVAILABLE.
  await sleep(200)
  t.is(settled, 0)
  relay.mend()
  const answers = [1, undefined, 2, ['a', 'b'], ['a', 1], 0, true, undefined, ['shared']]
  t.deepEqual(await Promise.all(calls), answers)
  t.deepEqual(brief(await take(watcher, 1)), [['insert', 'meanwhile', 1, undefined]])
})

for (const [title, fault] of Object.entries({ 'turns connections away': 'close', 'is silent': 'silence' })) {
  test(`a server that ${title} gives UNAVAILABLE, and the handle recovers`, async (t) => {
    const { db, relay } = await openThroughRelay(t, { lockTimeout: 1000 })
    const store = await storeWith(db, 'notes', { a: 1 })
    relay[fault]()
    const results = await Promise.all([store.get('a'), store.put('refused', 1)].map(outcome))
    t.is(results[0], 'UNAVAILABLE')
    t.true(['UNAVAILABLE', 'OUTCOME_UNKNOWN'].includes(results[1]), String(results[1]))
    relay.mend()
    await store.put('b', 2)
    t.deepEqual(await contents(store), { a: 1, b: 2 })
  })
}

test('whichever answer of a commit is lost, it resolves and is applied once', async (t) => {
  const { db, relay } = await openThroughRelay(t, { lockTimeout: 60_000 })
  const [hits, log] = [await db.counters('hits'), await db.store('log')]
  const watcher = log.watch()
  for (const nth of times(12, (index) => index + 1)) {
    void relay.loseAnswer(nth)
    const [total] = await Promise.all([hits.add('a'), log.insert(nth)])
    t.deepEqual([total, await log.count()], [nth, nth])
  }
  const heard = (await eventsSoFar(watcher, log)).map(({ value }) => value)
  t.deepEqual(
    heard,
    times(12, (index) => index + 1),
  )
  await assertSound(db)
})

test('a commit that is cut off and overtaken by another process is made again', async (t) => {
  const { db, relay, target } = await openThroughRelay(t, { lockTimeout: 60_000 })
  const hits = await db.counters('hits')
  const other = await startProcess(t, target)
  for (const round of times(8)) {
    await hits.add('warm')
    const cut = relay.loseAnswer(round + 1, { stayClosed: true })
    const adding = hits.add('a')
    await Promise.race([cut, adding])
    await other.call('add', 'a', 1)
    relay.mend()
    await adding
    t.is(await hits.get('a'), 2 * (round + 1))
  }
})

test('when the server stays away after a lost answer, the error tells the truth', async (t) => {
  const { db, relay } = await openThroughRelay(t, { lockTimeout: 500 })
  const hits = await db.counters('hits')
  const aimedAtCommit = new Set()
  for (let round = 0; round < 12; round++) {
    await hits.add('warm')
    if (round < 8) void relay.loseAnswer(round + 1, { stayClosed: true })
    else relay.loseCommitAnswer()
    const result = await outcome(hits.add(round))
    relay.mend()
    await hits.add('warm')
    const allowed = { ok: [1], UNAVAILABLE: [0], OUTCOME_UNKNOWN: [0, 1] }[result]
    t.true(allowed?.includes(await hits.get(round)), `${result} in round ${round}`)
    if (round >= 8) aimedAtCommit.add(result)
  }
  t.true(aimedAtCommit.has('OUTCOME_UNKNOWN'))
  await assertSound(db)
})
