import { getEventListeners } from 'node:events'
import { setImmediate as turn } from 'node:timers/promises'
import { brief, collect, eventsSoFar, opsAndKeys, take } from './fixtures/feeds.mjs'
import {
  contents,
  HOUR,
  outcome,
  outlive,
  storeWith,
  volume,
  rejects,
  times,
  until,
} from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'
import { startChild, startWorker } from './support/programs.mjs'

const durable = { needs: ['durable'] }
const refuse = () => Promise.reject(new Error('stop'))

eachEngine('a watcher hears inserts, updates and deletes from the call on', async (t, db) => {
  const notes = await storeWith(db, 'notes', { earlier: 0 })
  const watcher = notes.watch()
  const expiresAt = Date.now() + HOUR
  await notes.put('a', { n: 1 }, { expiresAt })
  const { version } = await notes.getEntry('a')
  await notes.put('a', { m: 2 })
  await notes.delete('a')
  await notes.delete('missing')
  await (await db.store('other')).put('a', 1)
  const events = await eventsSoFar(watcher, notes)
  t.deepEqual(brief(events), [
    ['insert', 'a', { n: 1 }, undefined],
    ['update', 'a', { m: 2 }, { n: 1 }],
    ['delete', 'a', undefined, { m: 2 }],
  ])
  t.like(events[0], { version, expiresAt })
  t.is(events[1].expiresAt, undefined)
  t.true(events[0].version < events[1].version && events[1].version < events[2].version)
})

eachEngine('a watcher hears only its key, range or view', async (t, db) => {
  const notes = await db.store('notes')
  const keys = ['a', ['a', 'b'], 'ab', 'b', 'c']
  const watchers = [
    [notes.watch({ key: 'a' }), ['a']],
    [notes.watch({ key: ['a', 'b'] }), [['a', 'b']]],
    [notes.watch({ prefix: 'a' }), keys.slice(0, 3)],
    [notes.watch({ gt: 'ab', lte: 'c' }), ['b', 'c']],
    [notes.under('a').watch(), ['b']],
    [notes.under('a').watch({ key: 'b' }), ['b']],
  ]
  for (const key of keys) await notes.put(key, 1)
  await notes.clear()
  for (const [watcher, expected] of watchers) {
    const events = await take(watcher, expected.length + 1)
    t.deepEqual(
      events.map(({ op, key }) => key ?? op),
      [...expected, 'clear'],
    )
  }
})

eachEngine('a commit gives one event per key, from its state before to its state after', async (t, db) => {
  const notes = await storeWith(db, 'notes', { a: 0, b: 0 })
  const watcher = notes.watch()
  await db.transaction(async (tx) => {
    const inside = notes.in(tx)
    for (const key of ['a', 'b', 'c', 'fleeting']) await inside.put(key, 1)
    await inside.deleteMany(['a', 'b', 'fleeting'])
    await inside.putMany(Object.entries({ a: 2, c: 2 }))
  })
  const events = (await eventsSoFar(watcher, notes)).toSorted((x, y) => x.key.localeCompare(y.key))
  t.deepEqual(brief(events), [
    ['update', 'a', 2, 0],
    ['delete', 'b', undefined, 0],
    ['insert', 'c', 2, undefined],
  ])
  t.is(new Set(events.map(({ version }) => version)).size, 1)
})

eachEngine('aborted, undone, refused and retried writes give no events of their own', async (t, db) => {
  const notes = await storeWith(db, 'notes', { a: 0 })
  const watcher = notes.watch()
  let attempts = 0
  await Promise.all([
    outcome(db.transaction((tx) => notes.in(tx).put('aborted', 1).then(refuse))),
    outcome(notes.put('a', -1, { ifVersion: null })),
    db.transaction(async (tx) => {
      await notes.in(tx).put('a', (await notes.in(tx).get('a')) + 1)
      await outcome(tx.transaction((inner) => notes.in(inner).put('undone', 1).then(refuse)))
      if (++attempts === 1) await notes.put('a', 10)
    }),
  ])
  t.deepEqual(brief(await eventsSoFar(watcher, notes)), [
    ['update', 'a', 10, 0],
    ['update', 'a', 11, 10],
  ])
})

eachEngine('events come in commit order, each after its data can be read', async (t, db) => {
  const notes = await storeWith(db, 'notes', { a: 0 }, { cache: { maxEntries: 10 } })
  const watcher = notes.watch()
  const writing = Promise.all(times(200, () => notes.update('a', (n) => n + 1)))
  for (let expected = 1; expected <= 200; expected++) {
    const [{ value, previous }] = await take(watcher, 1)
    t.deepEqual([previous, value], [expected - 1, expected])
    t.true((await notes.get('a')) >= value)
  }
  await writing
})

eachEngine(
  'clearing a range gives deletes; clearing or dropping the store gives one event',
  async (t, db) => {
    const notes = await storeWith(db, 'notes', { a: 1, b: 2, c: 3 })
    const watcher = notes.watch()
    await notes.clear({ lt: 'c' })
    await notes.clear()
    await notes.put('c', 4)
    await db.dropStore('notes')
    t.deepEqual(opsAndKeys(await take(watcher, 5)), ['delete a', 'delete b', 'clear', 'insert c', 'drop'])
  },
)

eachEngine('a put over an expired record is an expiry and then an insert', async (t, db) => {
  const notes = await db.store('notes')
  const watcher = notes.watch()
  await notes.put('a', 1, { ttl: 1 })
  await outlive(1)
  await notes.put('a', 2)
  t.deepEqual(brief(await eventsSoFar(watcher, notes)), [
    ['insert', 'a', 1, undefined],
    ['expire', 'a', undefined, 1],
    ['insert', 'a', 2, undefined],
  ])
})

eachEngine('a change of life is an update, and an index build is no event', async (t, db) => {
  const notes = await storeWith(db, 'notes', { a: { n: 1 } })
  const watcher = notes.watch()
  await db.store('notes', { indexes: { n: 'n' } })
  await notes.expire('a', HOUR)
  const events = await eventsSoFar(watcher, notes)
  t.deepEqual(brief(events), [['update', 'a', { n: 1 }, { n: 1 }]])
  t.is(events[0].expiresAt, (await notes.getEntry('a')).expiresAt)
})

eachEngine(
  'a prefix watcher hears a worker put, delete and let a key expire',
  async (t, db, { target }) => {
    const shared = await storeWith(db, 'shared', { 'a:old': 1 })
    const worker = await startWorker(t, target)
    const watcher = shared.watch({ prefix: 'a:' })
    await worker.call('store', 'put', 'b:other', 0)
    await worker.call('store', 'delete', 'a:old')
    await worker.call('store', 'put', 'a:new', { shape: 'unseen here' }, { ttl: 20 })
    t.deepEqual(brief(await take(watcher, 3)), [
      ['delete', 'a:old', undefined, 1],
      ['insert', 'a:new', { shape: 'unseen here' }, undefined],
      ['expire', 'a:new', undefined, { shape: 'unseen here' }],
    ])
    t.deepEqual(await eventsSoFar(watcher, shared, 'a:marker'), [])
  },
  durable,
)

eachEngine('watching and then reading leaves no gap, with writes in flight', async (t, db) => {
  for (let round = 0; round < 40; round += volume(4, 1)) {
    // A new store each time, since the first watcher is the one that the writer is not ready for.
    const notes = await db.store(`round ${round}`)
    const writing = Promise.all(
      times(4, async (lane) => {
        for (let batch = 0; batch < 3; batch++)
          await notes.putMany(times(100, (n) => [`${lane}/${batch}/${n}`, n]))
      }),
    )
    for (let wait = 0; wait < round * 3; wait++) await turn()
    const watcher = notes.watch()
    const copy = await contents(notes)
    await writing
    for (const { key, value } of await eventsSoFar(watcher, notes)) copy[key] = value
    t.is(Object.keys(copy).length, 1200)
    await watcher.close()
  }
})

eachEngine('a watcher that stops reading gets what was buffered and then an error', async (t, db) => {
  const notes = await db.store('notes')
  const [stalled, attentive] = [notes.watch({ buffer: 5 }), notes.watch()]
  for (let key = 0; key < 100; key++) await notes.put(key, key)
  t.is((await eventsSoFar(attentive, notes)).length, 100)
  const events = []
  const { message } = await rejects(t, 'WATCH_OVERFLOW', () => collect(stalled, events))
  t.regex(message, /buffer/)
  t.true(events.length >= 5 && events.length < 100)
  t.deepEqual(
    events.map(({ key }) => key),
    times(events.length),
  )
})

eachEngine('one commit larger than the buffer does not overflow an attentive watcher', async (t, db) => {
  const notes = await db.store('notes')
  const reading = take(notes.watch({ buffer: 5 }), 20_000)
  await notes.putMany(times(20_000, (key) => [key, key]))
  t.deepEqual(
    (await reading).map(({ key }) => key),
    times(20_000),
  )
})

eachEngine('calls to next that overlap get the events in order', async (t, db) => {
  const notes = await db.store('notes')
  const watcher = notes.watch()
  const pending = times(3, () => watcher.next())
  for (const key of times(3)) await notes.put(key, key)
  t.deepEqual(
    (await Promise.all(pending)).map(({ value }) => value.key),
    [0, 1, 2],
  )
})

eachEngine('close, dispose and break end a watcher normally', async (t, db) => {
  const notes = await db.store('notes')
  const [closed, disposed, left] = times(3, () => notes.watch())
  const loops = [collect(closed), collect(disposed)]
  await turn()
  await closed.close()
  await disposed[Symbol.asyncDispose]()
  await closed.close()
  await notes.putMany(Object.entries({ a: 1, b: 2 }))
  t.deepEqual(await Promise.all(loops), [[], []])
  for await (const { key } of left) if (key === 'a') break
  t.like(await left.next(), { done: true })
})

eachEngine('aborting a watcher gives ABORTED, and closing the database gives CLOSED', async (t, db) => {
  const notes = await db.store('notes')
  const controller = new AbortController()
  const loops = [{ signal: controller.signal }, {}].map((options) => outcome(collect(notes.watch(options))))
  const idle = notes.watch()
  await rejects(t, 'ABORTED', async () => notes.watch({ signal: AbortSignal.abort() }).next())
  controller.abort()
  t.is(await loops[0], 'ABORTED')
  await db.close()
  t.is(await loops[1], 'CLOSED')
  await rejects(t, 'CLOSED', () => idle.next())
  await rejects(t, 'CLOSED', async () => notes.watch().next())
})

eachEngine('a watch with bad options or inside a transaction is refused', async (t, db) => {
  const notes = await db.store('notes')
  for (const options of [{ buffer: 0 }, { bufer: 1 }, { key: 'a', prefix: 'a' }, { reverse: true }]) {
    await rejects(t, 'INVALID_OPTION', async () => notes.watch(options).close())
  }
  await rejects(t, 'INVALID_KEY', async () => notes.watch({ key: NaN }).close())
  await rejects(t, 'INVALID_OPTION', () => db.view((tx) => notes.in(tx).watch().close()))
})

for (const feed of ['watch', 'changes']) {
  eachEngine(
    `waiting on ${feed} keeps the process alive, unless it is not persistent`,
    async (t, db, { target }) => {
      await db.close()
      for (const [options, lines] of [
        [{ persistent: false }, ['listening']],
        [{}, ['listening', 'heard late']],
      ]) {
        const input = { target: { ...target, changeLog: { keepMs: HOUR } }, feed, options }
        const child = startChild(t, 'idle-listener', input)
        await child.printed('listening')
        child.stdin.end()
        t.like(await child.ended, { code: 0, stderr: '' })
        t.deepEqual((await child.ended).lines, lines)
      }
    },
  )
}

eachEngine(
  'each of many watchers hears its own keys, and all share one listener on a signal',
  async (t, db) => {
    const store = await db.store('notes')
    const stop = new AbortController()
    const feeds = times(300, (n) => store.watch({ gte: n, lt: n + (n % 3) + 1, signal: stop.signal }))
    for (const feed of feeds.splice(200)) feed.close()
    await store.putMany(times(310).entries())
    for (const [n, feed] of feeds.entries())
      for (const offset of times((n % 3) + 1)) t.is((await feed.next()).value.key, n + offset)
    await store.clear()
    for (const feed of feeds) t.is((await feed.next()).value.op, 'clear')

    const waits = feeds.map((feed) => rejects(t, 'ABORTED', () => feed.next()))
    await until('they wait', () => getEventListeners(stop.signal, 'abort').length > 0)
    t.is(getEventListeners(stop.signal, 'abort').length, 1)
    stop.abort()
    await Promise.all(waits)
  },
)
