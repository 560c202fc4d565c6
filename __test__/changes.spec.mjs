import { open } from 'cairnkv'
import { brief, collect, eventsSoFar, opsAndKeys, take } from './fixtures/feeds.mjs'
import { contents, HOUR, outcome, rejects, storeWith, times, until } from './support/checks.mjs'
import { eachEngine, openForTest } from './support/modes.mjs'
import { startChild, startWorker } from './support/programs.mjs'

const changeLog = { keepMs: HOUR }
const logged = { options: { changeLog } }
const durable = { needs: ['durable'] }
const history = async (db, options) => collect(db.changes({ follow: false, ...options }))
const now = (db) => db.view((tx) => tx.position)

eachEngine(
  'the log gives the changes of every store in commit order, with rising positions',
  async (t, db) => {
    const [notes, hits] = [await db.store('notes'), await db.counters('hits')]
    const expiresAt = Date.now() + HOUR
    await notes.put(['a', 1], { n: 1 }, { expiresAt })
    const { version } = await notes.getEntry(['a', 1])
    await hits.add('home', 2)
    await hits.add('home', 3)
    await outcome(
      db.transaction((tx) =>
        notes
          .in(tx)
          .put('aborted', 1)
          .then(() => Promise.reject(new Error('stop'))),
      ),
    )
    await notes.delete(['a', 1])
    const changes = await history(db)
    t.deepEqual(brief(changes), [
      ['insert', ['a', 1], { n: 1 }, undefined],
      ['insert', 'home', 2, undefined],
      ['update', 'home', 5, 2],
      ['delete', ['a', 1], undefined, { n: 1 }],
    ])
    t.like(changes, [
      { store: 'notes', kind: 'store', version, expiresAt },
      { store: 'hits', kind: 'counters' },
    ])
    t.deepEqual(await history(db, { stores: ['hits'] }), changes.slice(1, 3))

    await Promise.all(times(300, (key) => notes.put(key, key)))
    await notes.putMany(times(300, (key) => [key, 0]))
    const positions = (await history(db)).map(({ position }) => position)
    t.is(new Set(positions).size, 604)
    t.deepEqual(positions.toSorted(), positions)
  },
  logged,
)

eachEngine(
  'a feed resumes after any change, also in the middle of a commit',
  async (t, db) => {
    const notes = await storeWith(db, 'notes', { a: 1, b: 2, c: 3 })
    await notes.deleteMany(['a', 'b'])
    const changes = await history(db)
    t.is(changes.length, 5)
    for (const [at, { position }] of changes.entries()) {
      t.deepEqual(await history(db, { after: position }), changes.slice(at + 1))
    }
  },
  logged,
)

eachEngine(
  'a feed reads a long backlog and then follows new commits and expiries',
  async (t, db) => {
    const notes = await db.store('notes')
    await notes.putMany(times(20_000, (key) => [key, key]))
    const feed = db.changes()
    const reading = take(feed, 20_050)
    for (let key = 20_000; key < 20_050; key++) await notes.put(key, key)
    t.deepEqual(
      (await reading).map(({ key }) => key),
      times(20_050),
    )
    await notes.put('brief', 1, { ttl: 1 })
    t.deepEqual(opsAndKeys(await take(feed, 2)), ['insert brief', 'expire brief'])
  },
  logged,
)

eachEngine(
  'a feed of one store finds its changes behind many of another',
  async (t, db) => {
    const [noisy, quiet] = [await db.store('noisy'), await db.store('quiet')]
    await noisy.putMany(times(20_000, (key) => [key, key]))
    await quiet.put('a', 1)
    t.deepEqual(opsAndKeys(await history(db, { stores: ['quiet'] })), ['insert a'])
    t.deepEqual(opsAndKeys(await eventsSoFar(db.changes({ stores: ['quiet'] }), quiet)), ['insert a'])
  },
  logged,
)

eachEngine(
  'a snapshot and the changes after its position add up to the present',
  async (t, db) => {
    const notes = await db.store('notes')
    const writing = Promise.all(
      times(4, async (lane) => {
        for (let n = 0; n < 50; n++) await notes.put(`${lane}/${n % 10}`, n)
      }),
    )
    await notes.put('early', 0)
    const [after, copy] = await db.view(async (tx) => {
      await notes.put('late', 0)
      return [tx.position, await contents(notes.in(tx))]
    })
    await writing
    for (const { key, value, previous, position } of await history(db, { after })) {
      t.is(previous, copy[key])
      t.true(position > after)
      copy[key] = value
    }
    t.deepEqual(copy, await contents(notes))
  },
  logged,
)

eachEngine(
  'the log and its setting outlive a restart, and a feed resumes in the middle of a commit',
  async (t, db, { reopen }) => {
    await db.setChangeLog(changeLog)
    await storeWith(db, 'notes', { a: { n: 1 }, b: { n: 2 } })
    const [{ position }] = await history(db)
    const reopened = await reopen()
    t.deepEqual((await reopened.stats()).changeLog, changeLog)
    t.deepEqual(brief(await history(reopened, { after: position })), [['insert', 'b', { n: 2 }, undefined]])
    await storeWith(reopened, 'notes', { c: 3 })
    t.deepEqual(opsAndKeys(await history(reopened, { after: position })), ['insert b', 'insert c'])
  },
  durable,
)

eachEngine(
  'a log that was turned off at opening stays off',
  async (t, db, { reopen }) => {
    await db.setChangeLog(changeLog)
    const off = await reopen({ changeLog: false })
    t.is((await off.stats()).changeLog, undefined)
    await rejects(t, 'CHANGE_LOG_OFF', async () => history(await reopen()))
  },
  { needs: ['durable', 'optionalLog'] },
)

eachEngine(
  'a database that processes share always logs its changes',
  async (t, db, { target }) => {
    t.deepEqual((await db.stats()).changeLog, { keepMs: 60_000 })
    await storeWith(db, 'notes', { a: 1 })
    await rejects(t, 'INVALID_OPTION', () => db.setChangeLog(false))
    await rejects(t, 'INVALID_OPTION', () => open({ ...target, changeLog: false }))
    t.deepEqual(opsAndKeys(await history(db)), ['insert a'])
  },
  { needs: ['shared'] },
)

eachEngine(
  'after a kill, the log holds exactly the commits that survived',
  async (t, db, { target, reopen }) => {
    await db.setChangeLog(changeLog)
    await (await db.store('accounts')).putMany(times(5, (key) => [key, 0]))
    await db.close()
    const writer = startChild(t, 'doomed-writer', { target, round: 0, accountCount: 5, batchSize: 5 })
    await writer.printed('transfer')
    await writer.kill()
    const reopened = await reopen()
    for (const name of await reopened.storeNames()) {
      const changes = await history(reopened, { stores: [name] })
      const replayed = Object.fromEntries(changes.map(({ key, value }) => [key, value]))
      t.deepEqual(replayed, await contents(await reopened.store(name)), name)
    }
  },
  durable,
)

eachEngine(
  'changes stay readable after their store is cleared, dropped and made again',
  async (t, db, mode) => {
    const notes = await storeWith(db, 'notes', { a: { first: 1 } })
    await notes.clear()
    await notes.put('b', { second: 2 })
    await db.dropStore('notes')
    await storeWith(db, 'notes', { a: 'text' }, { codec: 'string' })
    await db.compact()
    const latest = mode.durable ? await mode.reopen() : db
    const changes = await history(latest)
    t.deepEqual(opsAndKeys(changes), ['insert a', 'clear', 'insert b', 'drop', 'insert a'])
    t.deepEqual(
      changes.map(({ value }) => value),
      [{ first: 1 }, undefined, { second: 2 }, undefined, 'text'],
    )
    t.true(changes.every(({ store }) => store === 'notes'))
    t.deepEqual(await history(latest, { after: changes[3].position }), changes.slice(4))
  },
  logged,
)

eachEngine(
  'a position that was trimmed away is an error, and the latest one still resumes',
  async (t, db, mode) => {
    const notes = await storeWith(db, 'notes', { a: 1, b: 2, c: 3 })
    const [first, , last] = await history(db)
    await db.setChangeLog({ keepMs: 1 })
    const isTrimmed = () =>
      history(db).then(
        (kept) => kept.length === 0,
        () => false,
      )
    await until('the log is trimmed', isTrimmed)
    await db.setChangeLog(changeLog)
    await notes.put('d', 4)
    const latest = mode.durable ? await mode.reopen() : db
    await rejects(t, 'POSITION_EXPIRED', () => history(latest, { after: first.position }))
    t.deepEqual(opsAndKeys(await history(latest, { after: last.position })), ['insert d'])
    t.deepEqual(opsAndKeys(await history(latest)), ['insert d'])
  },
  logged,
)

eachEngine(
  'a feed that trimming overtakes gets an error and no gap',
  async (t, db) => {
    const notes = await db.store('notes')
    await notes.put(0, 0)
    const feed = db.changes()
    const changes = await take(feed, 1)
    await notes.putMany(times(20_000, (n) => [n + 1, 'x'.repeat(200)]))
    const [{ position: after }] = (await history(db)).slice(-2)
    await db.setChangeLog({ keepMs: 1 })
    await until('the log is trimmed', async () => (await outcome(history(db, { after }))) !== 'ok')
    await rejects(t, 'POSITION_EXPIRED', () => collect(feed, changes))
    t.deepEqual(
      changes.map(({ key }) => key),
      times(changes.length),
    )
  },
  logged,
)

eachEngine(
  'no position reaches across a time when the log was off',
  async (t, db) => {
    const notes = await db.store('notes')
    t.is((await db.stats()).changeLog, undefined)
    t.regex((await rejects(t, 'CHANGE_LOG_OFF', () => history(db))).message, /changeLog/)
    const beforeLog = await now(db)
    await notes.put('unlogged', 1)
    await db.setChangeLog(changeLog)
    await rejects(t, 'POSITION_EXPIRED', () => history(db, { after: beforeLog }))
    await notes.put('logged', 1)
    const feed = db.changes()
    const [{ key, position }] = await take(feed, 1)
    t.is(key, 'logged')

    const following = outcome(feed.next())
    await db.setChangeLog(false)
    t.is(await following, 'CHANGE_LOG_OFF')
    await notes.put('missed', 1)
    await db.setChangeLog(changeLog)
    await rejects(t, 'POSITION_EXPIRED', () => history(db, { after: position }))
    t.deepEqual(await history(db), [])
    t.deepEqual(await history(db, { after: await now(db) }), [])
  },
  { needs: ['optionalLog'] },
)

eachEngine(
  'a malformed or future position and a bad setting are refused',
  async (t, db, { target }) => {
    const other = await openForTest(t, { engine: 'memory', changeLog })
    const notes = await other.store('notes')
    for (const key of times(50)) await notes.put(key, key)
    for (const options of [
      { after: await now(other) },
      { after: 'soon' },
      { after: '' },
      { after: 7 },
      { stores: 'a' },
      { since: 1 },
    ]) {
      await rejects(t, 'INVALID_OPTION', () => history(db, options))
    }
    for (const setting of [true, {}, { keepMs: 0 }, { keepMs: -1 }, { keepMs: '1h' }, { keep: 1 }]) {
      await rejects(t, 'INVALID_OPTION', () => db.setChangeLog(setting))
      await rejects(t, 'INVALID_OPTION', () => open({ ...target, changeLog: setting }))
    }
    t.deepEqual((await db.stats()).changeLog, changeLog)
  },
  logged,
)

eachEngine(
  'a store with a custom codec must be opened or left out',
  async (t, db, { reopen }) => {
    const codec = {
      name: 'digits',
      encode: (n) => Buffer.from(`${n}`),
      decode: (raw) => Number(Buffer.from(raw)),
    }
    await storeWith(db, 'custom', { a: 7 }, { codec })
    await storeWith(db, 'json', { b: [8] }, { codec: 'json' })
    const reopened = await reopen()
    t.regex((await rejects(t, 'DECODE_FAILED', () => history(reopened))).message, /custom/)
    t.like(await history(reopened, { stores: ['json'] }), [{ value: [8] }])
    await reopened.store('custom', { codec })
    t.like(await history(reopened), [{ value: 7 }, { value: [8] }])
  },
  { ...logged, ...durable },
)

eachEngine(
  'a worker that opened before the log was on has its writes logged',
  async (t, db, { target }) => {
    const worker = await startWorker(t, target)
    await db.setChangeLog(changeLog)
    const reading = take(db.changes(), 1)
    await worker.call('store', 'put', 'a', { from: 'worker' })
    t.like(await reading, [{ store: 'shared', key: 'a', value: { from: 'worker' } }])
  },
  durable,
)

eachEngine(
  'a read-only handle reads the log and cannot change its setting',
  async (t, db, { reopen }) => {
    await db.setChangeLog(changeLog)
    await storeWith(db, 'notes', { a: 1 })
    const reader = await reopen({ readOnly: true })
    t.deepEqual(opsAndKeys(await history(reader)), ['insert a'])
    await rejects(t, 'READ_ONLY', () => reader.setChangeLog({ keepMs: 1 }))
  },
  { needs: ['durable', 'readOnly'] },
)

eachEngine(
  'a feed ends normally on close, with ABORTED on its signal and with CLOSED with its database',
  async (t, db) => {
    const controller = new AbortController()
    const feeds = [db.changes(), db.changes({ signal: controller.signal }), db.changes()]
    const loops = feeds.map((feed) => outcome(collect(feed)))
    await db.store('notes')
    await feeds[0].close()
    controller.abort()
    t.deepEqual(await Promise.all(loops.slice(0, 2)), ['ok', 'ABORTED'])
    await db.close()
    t.is(await loops[2], 'CLOSED')
  },
  logged,
)
