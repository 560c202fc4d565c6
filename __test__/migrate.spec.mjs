import { fork } from 'node:child_process'
import { on as messagesOf, once } from 'node:events'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { Worker } from 'node:worker_threads'
import { open, restore } from 'cairnkv'
import { live } from 'cairnkv/live'
import { contents, gate, HOUR, keysOf, outcome, rejects, times } from './support/checks.mjs'
import { cli, on } from './support/cli.mjs'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { temporaryTable } from './support/postgres.mjs'

const namesOf = async (db) => (await db.migrations()).map(({ name }) => name)
const nothing = () => {}

/** Steps that note their names in `ran`. */
const noting = (ran, ...names) => Object.fromEntries(names.map((name) => [name, () => ran.push(name)]))

/** Starts a step, and resolves while it runs. `finish` lets it go on to `rest`, and gives what the call gives. */
async function hold(db, name, options, rest = nothing) {
  const [started, go] = [gate(), gate()]
  const step = async (context) => {
    started.release(context)
    await go.released
    await rest()
  }
  const call = db.migrate({ [name]: step }, options)
  const { signal } = await started.released
  return { signal, finish: () => (go.release(), call) }
}

/** Like `hold`, for a step whose heartbeats never reach the ledger. */
async function holdSilently(db, name, rest) {
  const { write } = db.session
  const held = await hold(db, name, { lease: 50 }, rest)
  db.session.write = (message, answer, table) =>
    table?.name === '' ? Promise.resolve() : write.call(db.session, message, answer, table)
  return { ...held, wake: () => delete db.session.write }
}

function startMigrator(t, settings) {
  const fixture = fileURLToPath(new URL('fixtures/migrator.mjs', import.meta.url))
  const child = fork(fixture, [JSON.stringify(settings)], { execArgv: [] })
  const exited = once(child, 'exit')
  const messages = messagesOf(child, 'message')
  const kill = () => (child.kill('SIGKILL'), exited)
  t.teardown(kill)
  return { child, kill, next: async () => (await messages.next()).value[0] }
}

eachEngine('steps run once, in the order written, and older code ignores newer ones', async (t, db, mode) => {
  const ran = []
  t.deepEqual(await db.migrations(), [])
  t.deepEqual(await db.migrate(noting(ran, 'b', 'a')), ['b', 'a'])
  if (mode.durable) db = await mode.reopen()
  t.deepEqual(await db.migrate(noting(ran, 'b', 'a', 'c')), ['c'])
  t.deepEqual(await db.migrate(noting(ran, 'b')), [])
  t.deepEqual(await db.migrate(noting(ran, 'inserted', 'b', 'a', 'c')), ['inserted'])
  t.deepEqual(ran, ['b', 'a', 'c', 'inserted'])
  t.deepEqual(await namesOf(db), ran)
})

inMode(
  'memory',
  'numbered steps run by their numbers, and bad steps are refused before any runs',
  async (t) => {
    const db = await openForTest(t, { engine: 'memory' })
    const ran = []
    const good = noting(ran, 'good')
    for (const bad of [
      undefined,
      [],
      new Map(),
      { ...good, a: 1 },
      { ...good, '': nothing },
      { ...good, 2: nothing },
    ])
      await rejects(t, 'INVALID_OPTION', () => db.migrate(bad))
    await rejects(t, 'INVALID_OPTION', () => db.migrate(good, { lease: 0 }))
    await rejects(t, 'ABORTED', () => db.migrate(good, { signal: AbortSignal.abort() }))
    await db.migrate(noting(ran, '08', '09', '10', '100'))
    t.deepEqual(ran, ['08', '09', '10', '100'])
  },
)

eachEngine('a step that throws is not recorded, stops the later ones, and frees the turn', async (t, db) => {
  const [ran, cause, late] = [[], new Error('no'), gate()]
  const notes = await db.store('notes')
  let straggler
  const broken = () => {
    straggler = late.released.then(() => notes.put('late', 1))
    throw cause
  }
  const error = await rejects(t, 'MIGRATION_FAILED', () =>
    db.migrate({ ...noting(ran, 'a'), broken, ...noting(ran, 'c') }, { lease: HOUR }),
  )
  t.is(error.cause, cause)
  t.regex(error.message, /"broken"/)
  t.deepEqual(await namesOf(db), ['a'])
  t.deepEqual(await db.migrate(noting(ran, 'a', 'broken', 'c')), ['broken', 'c'])
  late.release()
  await rejects(t, 'MIGRATION_LOST', () => straggler)
})

eachEngine('work that an applied step has left running goes on writing', async (t, db) => {
  const [notes, late] = [await db.store('notes'), gate()]
  let work
  await db.migrate({ a: () => void (work = late.released.then(() => notes.put('late', 1))) })
  late.release()
  await work
  t.is(await notes.get('late'), 1)
})

eachEngine('calls side by side run each step once, and a call from a step is refused', async (t, db) => {
  const ran = []
  const applied = await Promise.all(times(8, () => db.migrate(noting(ran, 'a', 'b'))))
  t.deepEqual(
    [ran, applied.flat()],
    times(2, () => ['a', 'b']),
  )
  const { cause } = await rejects(t, 'MIGRATION_FAILED', () =>
    db.migrate({ c: () => db.migrate({ d: nothing }) }),
  )
  t.is(cause.code, 'INVALID_OPTION')
})

eachEngine('a step that blocks past its lease finishes when nobody waits', async (t, db) => {
  const notes = await db.store('notes')
  const block = async () => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60)
    await notes.put('a', 1)
  }
  t.deepEqual(await db.migrate({ block }, { lease: 10 }), ['block'])
})

inMode('memory', 'a step that runs past its lease keeps its turn while another caller waits', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  const held = await hold(db, 'a', { lease: 1000 })
  const waiting = db.migrate({ a: () => t.fail() })
  await sleep(1600)
  t.deepEqual([await held.finish(), await waiting], [['a'], []])
})

eachEngine('a signal ends a wait, and code that needs no new step does not wait', async (t, db) => {
  await db.migrate({ old: nothing })
  const [holder, waiter] = times(2, () => new AbortController())
  const held = await hold(db, 'new', { lease: HOUR, signal: holder.signal })
  t.deepEqual(await db.migrate({ old: nothing }), [])
  const waiting = db.migrate({ new: nothing }, { signal: waiter.signal })
  await sleep(30)
  waiter.abort()
  await rejects(t, 'ABORTED', () => waiting)
  holder.abort()
  t.true(held.signal.aborted)
  t.deepEqual(await held.finish(), ['new'])
})

eachEngine(
  'a close ends a wait, and hands a running step to the next caller',
  async (t, db, { target }) => {
    const [holder, waiter] = [await open(target), await open(target)]
    const held = await hold(holder, 'a', { lease: HOUR })
    const waiting = outcome(waiter.migrate({ a: nothing }))
    await sleep(30)
    await waiter.close()
    t.is(await waiting, 'CLOSED')
    await holder.close()
    t.true(held.signal.aborted)
    t.deepEqual(await db.migrate({ a: nothing }), ['a'])
    await rejects(t, 'CLOSED', held.finish)
  },
  { needs: ['durable'] },
)

eachEngine(
  'a read-only handle passes applied steps and refuses others',
  async (t, db, { reopen }) => {
    await rejects(t, 'READ_ONLY', async () => (await reopen({ readOnly: true })).migrate({ a: nothing }))
    await (await reopen()).migrate({ a: nothing })
    db = await reopen({ readOnly: true })
    t.deepEqual(await db.migrate({ a: nothing }), [])
    await rejects(t, 'READ_ONLY', () => db.migrate({ a: nothing, b: () => t.fail() }))
  },
  { needs: ['readOnly'] },
)

eachEngine('every kind of write is refused once the step has lost its turn', async (t, db) => {
  const indexes = { n: { on: 'n' } }
  const notes = await db.store('notes', { indexes })
  const [guarded, counters] = [await db.store('guarded'), await db.counters('counters')]
  guarded.before('insert', nothing)
  await notes.put('kept', { n: 1 })
  const elsewhere = await (await openForTest(t, { engine: 'memory' })).store('notes')
  const writes = [
    () => notes.put('a', { n: 2 }),
    () => notes.putMany(times(5000, (n) => [n, { n, text: 'x'.repeat(60) }])),
    () => notes.batch([{ type: 'delete', key: 'kept' }]),
    () => notes.update('kept', () => ({ n: 2 })),
    () => notes.expire('kept', 1),
    () => notes.clear(),
    () => notes.clearInBatches(),
    () => notes.dropIndex('n'),
    () => guarded.put('a', 1),
    () => counters.add('a', 1),
    () => db.transaction((tx) => notes.in(tx).put('a', { n: 2 })),
    () => db.transaction((tx) => tx.transaction((inner) => notes.in(inner).delete('kept'))),
    () => db.store('notes', { indexes: { ...indexes, m: { on: 'm' } } }),
    () => db.store('another'),
    () => db.dropStore('notes'),
  ]
  const before = await db.describe()
  const held = await holdSilently(db, 'a', async () => {
    for (const write of writes) await rejects(t, 'MIGRATION_LOST', write)
    t.is(await db.transaction((tx) => notes.in(tx).count()), 1)
    await elsewhere.put('a', 1)
  })
  t.deepEqual(await db.migrate({ a: held.wake }), ['a'])
  await guarded.put('unrelated', 1)
  await rejects(t, 'MIGRATION_LOST', held.finish)
  t.deepEqual(await db.describe(), before)
  t.deepEqual(await contents(notes), { kept: { n: 1 } })
  t.deepEqual([await keysOf(guarded), await elsewhere.get('a')], [['unrelated'], 1])
})

eachEngine("a step's write that must be encoded again for a new index keeps its fence", async (t, db) => {
  const [first, second] = [await db.store('notes'), await db.store('notes')]
  const notes = await db.store('notes', { indexes: { n: { on: 'n' } } })
  await db.migrate({ a: () => first.put('a', { n: 1 }) })
  const held = await holdSilently(db, 'b', () => second.put('b', { n: 1 }))
  await db.migrate({ b: held.wake })
  await rejects(t, 'MIGRATION_LOST', held.finish)
  t.is(await notes.by('n').count(), 1)
})

eachEngine('the record of steps is not among the stores, their counts or their changes', async (t, db) => {
  await db.setChangeLog({ keepMs: HOUR })
  const after = await db.view((tx) => tx.position)
  await db.migrate({ a: nothing })
  t.deepEqual([await db.describe(), (await db.stats()).stores, (await db.verify()).records], [[], [], 0])
  t.true((await db.changes({ after, follow: false }).next()).done)
  await rejects(t, 'INVALID_OPTION', () => db.dropStore(''))
})

eachEngine('a copy keeps the applied steps, and at once runs the one that it caught', async (t, db) => {
  await db.migrate({ a: nothing })
  const held = await hold(db, 'b', { lease: HOUR })
  const [copy, file, restored] = ['copy', 'dump', 'restored'].map((name) => join(temporaryDirectory(t), name))
  t.deepEqual(
    [await db.backup(copy), await db.dump(file)],
    times(2, () => ({ records: 0 })),
  )
  await (await restore(file, restored)).close()
  for (const path of [copy, restored])
    t.deepEqual(await (await openForTest(t, path)).migrate({ a: nothing, b: nothing }), ['b'])
  t.deepEqual(await held.finish(), ['b'])
})

eachEngine(
  'the stores command lists applied steps after the stores',
  async (t, db, { target }) => {
    await db.migrate({ '001-notes': () => db.store('notes') })
    const [{ appliedAt }] = await db.migrations()
    await db.close()
    const args = ['stores', ...on(target)]
    const [store, step] = (await cli(args)).out.split('\n')
    t.regex(store, /^notes\tstore\t/)
    t.is(step, `001-notes\tmigration\t${new Date(appliedAt).toISOString()}`)
    t.like(JSON.parse((await cli([...args, '--json'])).out), [
      { name: 'notes', kind: 'store' },
      { name: '001-notes', kind: 'migration', appliedAt },
    ])
  },
  { needs: ['durable'] },
)

eachEngine(
  'processes that start together run each step once, whatever their clocks say',
  async (t, db, { target }) => {
    const all = [0, HOUR, -HOUR].map((clockShift) => startMigrator(t, { target, clockShift }))
    const reports = all.map(async ({ child, next }) => {
      const first = await next()
      if (first !== 'holding') return first
      await sleep(500)
      child.send('go')
      return next()
    })
    t.deepEqual(
      (await Promise.all(reports)).flatMap(({ applied }) => applied),
      ['first', 'second', 'third'],
    )
    t.deepEqual(await contents(await db.counters('runs')), { first: 1, second: 1, third: 1 })
  },
  { needs: ['shared'] },
)

eachEngine(
  'the step of a killed process runs again',
  async (t, db, { target, reopen, remote }) => {
    await db.close()
    // Only on Linux can a client of a server tell that the other ran on its own machine.
    const victim = startMigrator(t, { target, lease: remote && process.platform !== 'linux' ? 500 : HOUR })
    t.is(await victim.next(), 'holding')
    await victim.kill()
    t.deepEqual(await (await reopen()).migrate(noting([], 'first', 'second', 'third')), ['second', 'third'])
  },
  { needs: ['durable'] },
)

if (process.platform !== 'win32') {
  eachEngine(
    'a stopped process loses its turn, and once resumed commits only what is not part of the step',
    async (t, db, { target }) => {
      const notes = await db.store('notes')
      // It is stopped long before its first heartbeat, and so holds no lock.
      const stalled = startMigrator(t, { target, lease: 2000 })
      t.is(await stalled.next(), 'holding')
      stalled.child.kill('SIGSTOP')
      const steps = { first: nothing, second: () => notes.put('put', 'successor'), third: nothing }
      t.deepEqual(await db.migrate(steps), ['second', 'third'])
      stalled.child.kill('SIGCONT')
      stalled.child.send('go')
      t.deepEqual(await stalled.next(), {
        applied: 'MIGRATION_LOST',
        writes: ['MIGRATION_LOST', 'MIGRATION_LOST'],
        unrelated: 'ok',
      })
      t.deepEqual(await contents(notes), { put: 'successor', unrelated: 1 })
      t.deepEqual(await namesOf(db), ['first', 'second', 'third'])
    },
    { needs: ['shared'] },
  )
}

eachEngine(
  'a dump taken during a step of a process that lives on is restored without its turn',
  async (t, db, { target, remote }) => {
    const holder = startMigrator(t, { target, lease: HOUR })
    t.is(await holder.next(), 'holding')
    const [file, path] = ['dump', 'restored'].map((name) => join(temporaryDirectory(t), name))
    await db.dump(file)
    const copy = await restore(file, remote ? await temporaryTable(t) : { path, multiProcess: true })
    t.teardown(() => copy.close())
    t.deepEqual(await copy.migrate(noting([], 'first', 'second')), ['second'])
  },
  { needs: ['shared'] },
)

eachEngine(
  'a worker thread waits for a step of the main thread',
  async (t, db, { target }) => {
    const held = await hold(db, 'a', { lease: HOUR })
    const code = `
      const { parentPort, workerData } = require('node:worker_threads')
      require('cairnkv').open(workerData).then(async (db) => {
        const applied = db.migrate({ a() {}, b() {} })
        setTimeout(() => parentPort.postMessage('waiting'), 100)
        parentPort.postMessage(await applied.finally(() => db.close()))
      })`
    const worker = new Worker(code, { eval: true, workerData: target })
    t.teardown(() => worker.terminate())
    const messages = messagesOf(worker, 'message')
    t.deepEqual((await messages.next()).value, ['waiting'])
    t.deepEqual(await held.finish(), ['a'])
    t.deepEqual((await messages.next()).value, [['b']])
  },
  { needs: ['durable'] },
)

inMode(
  'memory',
  'what a failed step assigns to a live object does not ride on the write of another',
  async (t) => {
    const db = await openForTest(t, { engine: 'memory' })
    const store = await db.store('notes')
    const objects = live(store, { key: 'id', onError: nothing })
    const note = await objects.add({ id: 'a', ofStep: 0, ofOther: 0 })
    let resolve
    const promise = new Promise((given) => (resolve = given))
    const step = async () => {
      void promise.then(() => (note.ofStep = 1))
      throw new Error('stop')
    }
    await rejects(t, 'MIGRATION_FAILED', () => db.migrate({ step }))
    resolve()
    note.ofOther = 1
    await promise
    await objects.close().catch(nothing)
    t.like(await store.get('a'), { ofStep: 0, ofOther: 1 })
  },
)
