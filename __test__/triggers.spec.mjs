import { once } from 'node:events'
import { setImmediate as turn } from 'node:timers/promises'
import { open } from 'cairnkv'
import {
  contents,
  gate,
  HOUR,
  outcome,
  outlive,
  rejects,
  storeWith,
  throws,
  times,
} from './support/checks.mjs'
import { eachEngine, openForTest } from './support/modes.mjs'

const WRITES = ['insert', 'update', 'delete']
const veto = new Error('veto')
const refuse = () => {
  throw veto
}

function record(store, ops = WRITES) {
  const seen = { before: [], after: [] }
  for (const when of ['before', 'after']) {
    store[when](ops, ({ op, key, value, previous }) => void seen[when].push([op, key, value, previous]))
  }
  return seen
}
const both = (events) => ({ before: events, after: events })

// Each starts from { a: 1, b: 2 }, in a store that keys 3 as 'c' and 4 as 'a'.
const start = (db, name) => storeWith(db, name, { a: 1, b: 2 }, { key: (value) => (value === 3 ? 'c' : 'a') })
const insertC = ['insert', 'c', 3, undefined]
const updateA = ['update', 'a', 4, 1]
const [deleteA, deleteB] = [
  ['delete', 'a', undefined, 1],
  ['delete', 'b', undefined, 2],
]
const ways = [
  ['put of a new key', (store) => store.put('c', 3), [insertC]],
  ['put over a record', (store) => store.put('a', 4), [updateA]],
  ['conditional put', (store) => store.put('c', 3, { ifVersion: null }), [insertC]],
  ['insert', (store) => store.insert(3), [insertC]],
  ['save', (store) => store.save(4), [updateA]],
  ['replace', (store) => store.replace('a', 4), [updateA]],
  ['update', (store) => store.update('a', (value) => value + 3), [updateA]],
  ['putMany', (store) => store.putMany(Object.entries({ a: 4, c: 3 })), [updateA, insertC]],
  ['delete', (store) => store.delete('a'), [deleteA]],
  ['deleteMany', (store) => store.deleteMany(['a', 'missing', 'b', 'a']), [deleteA, deleteB]],
  ['clear of a range', (store) => store.clear({ gt: 'a' }), [deleteB]],
  ['clear', (store) => store.clear(), [deleteA, deleteB]],
]
const settings = {
  'outside a transaction': (store, write) => write(store),
  'in a transaction': (store, write) => store.transaction((tx) => write(store.in(tx))),
  'in a savepoint': (store, write) =>
    store.transaction((tx) => tx.transaction((inner) => write(store.in(inner)))),
}

for (const [setting, run] of Object.entries(settings)) {
  eachEngine(
    `every way of writing ${setting} fires its triggers once and gives its usual result`,
    async (t, db) => {
      for (const [name, write, events] of ways) {
        const [store, untriggered] = [await start(db, name), await start(db, `plain ${name}`)]
        const seen = record(store)
        t.deepEqual(await run(store, write), await run(untriggered, write), name)
        t.deepEqual(seen, both(events), name)
        t.deepEqual(await contents(store), await contents(untriggered), name)
      }
    },
  )

  eachEngine(`a veto on its last record cancels all of a write ${setting}`, async (t, db) => {
    for (const [name, write, events] of ways) {
      const store = await start(db, name)
      const seen = record(store)
      store.before(WRITES, ({ key }) => key === events.at(-1)[1] && refuse())
      t.is(await run(store, (inside) => outcome(write(inside))), veto, name)
      t.deepEqual([await contents(store), seen.after], [{ a: 1, b: 2 }, []], name)
    }
  })
}

eachEngine('triggers run in the order they were added, each awaited, around the commit', async (t, db) => {
  const store = await storeWith(db, 'numbers', { a: 1 })
  const calls = []
  for (const label of ['after 1', 'before 1', 'after 2', 'before 2']) {
    store[label.split(' ')[0]]('update', async ({ previous, value }) => {
      if (label.endsWith('1')) await turn()
      calls.push(`${label}: ${previous} to ${value}, stored ${await store.get('a')}`)
    })
  }
  await store.put('a', 3)
  t.deepEqual(calls, [
    'before 1: 1 to 3, stored 1',
    'before 2: 1 to 3, stored 1',
    'after 1: 1 to 3, stored 3',
    'after 2: 1 to 3, stored 3',
  ])
})

eachEngine('a before-insert trigger knows the generated key', async (t, db) => {
  const store = await db.store('notes')
  const seen = record(store, 'insert')
  const key = await store.insert('text')
  await store.put(key, 'an update')
  t.deepEqual(seen, both([['insert', key, 'text', undefined]]))
})

eachEngine('when two before triggers throw, the caller gets both and nothing is written', async (t, db) => {
  const store = await db.store('notes')
  const other = new Error('other')
  store.before('insert', refuse)
  store.before('insert', () => Promise.reject(other))
  const seen = record(store)
  const { errors } = await t.throwsAsync(store.put('a', 1), { instanceOf: AggregateError })
  t.deepEqual(errors, [veto, other])
  t.deepEqual([await store.count(), seen.after], [0, []])
})

eachEngine(
  'a throwing after trigger goes to onError, and stops and undoes nothing',
  async (t, _db, { target }) => {
    const reported = []
    const db = await openForTest(t, { ...target, onError: (error) => reported.push(error) })
    const store = await db.store('notes')
    store.after('insert', refuse)
    store.after('insert', async () => refuse())
    const seen = record(store)
    await store.put('a', 1)
    t.deepEqual(reported, [veto, veto])
    t.deepEqual([await store.get('a'), seen.after.length], [1, 1])
    await rejects(t, 'INVALID_OPTION', () => open({ ...target, onError: 'log' }))
  },
)

eachEngine('without onError, a throwing after trigger is a process warning', async (t, db) => {
  const store = await db.store('notes')
  store.after('insert', refuse)
  const [[warning]] = await Promise.all([once(process, 'warning'), store.put('a', 1)])
  t.regex(warning.message, /veto/)
})

eachEngine('a trigger is removed by its stop function or its id, and an id is taken once', async (t, db) => {
  const store = await db.store('notes')
  const calls = []
  const stop = store.before('insert', () => calls.push('stopped'))
  const stopFirst = store.after('insert', () => calls.push('first'), { id: 'audit' })
  throws(t, 'TRIGGER_EXISTS', () => store.before('delete', refuse, { id: 'audit' }))
  await store.put(1, 1)
  stop()
  stop()
  t.deepEqual([store.removeTrigger('audit'), store.removeTrigger('audit')], [true, false])
  store.after('insert', () => calls.push('second'), { id: 'audit' })
  stopFirst()
  await store.put(2, 2)
  t.deepEqual(calls, ['stopped', 'first', 'second'])
})

eachEngine('a bad trigger is refused', async (t, db) => {
  const store = await db.store('notes')
  throws(t, 'INVALID_OPTION', () => store.before('put', refuse))
  throws(t, 'INVALID_OPTION', () => store.before([], refuse))
  throws(t, 'INVALID_OPTION', () => store.after('insert'))
  throws(t, 'INVALID_OPTION', () => store.before('insert', refuse, { name: 'x' }))
  await store.put('a', 1)
})

eachEngine('missing keys, expiry, expire and dropStore fire nothing', async (t, db) => {
  const store = await storeWith(db, 'notes', { brief: 1, kept: 2 })
  const seen = record(store, [...WRITES, 'get'])
  await store.expire('kept', HOUR)
  await store.expire('brief', 1)
  await outlive(1)
  t.is(await store.get('brief'), undefined)
  t.false(await store.delete('brief'))
  t.deepEqual(await store.getMany(['missing']), [undefined])
  await rejects(t, 'NOT_FOUND', () => store.replace('missing', 1))
  await rejects(t, 'NOT_FOUND', () => store.update('missing', () => 1))
  await rejects(t, 'NOT_FOUND', () => store.delete('missing', { mustExist: true }))
  await db.dropStore('notes')
  t.deepEqual(seen, both([]))
})

eachEngine('a write that is refused fires no after trigger', async (t, db) => {
  const options = { key: 'id', indexes: { email: { on: 'email', unique: true } } }
  const store = await storeWith(db, 'people', { a: { email: 'x' } }, options)
  const seen = record(store)
  await rejects(t, 'UNIQUE_VIOLATION', () => store.put('b', { email: 'x' }))
  await rejects(t, 'VERSION_MISMATCH', () => store.put('a', {}, { ifVersion: null }))
  await rejects(t, 'KEY_EXISTS', () => store.insert({ id: 'a' }))
  await rejects(t, 'INVALID_VALUE', () => store.put('b', undefined))
  t.deepEqual(seen.after, [])
})

eachEngine('a triggered write keeps its expiry rules and is copied at the call', async (t, db) => {
  const store = await db.store('notes')
  const seen = record(store)
  const [value, expiresAt] = [{ n: 1 }, Date.now() + HOUR]
  const stored = store.put('a', value, { expiresAt })
  value.n = 2
  await stored
  t.deepEqual(seen, both([['insert', 'a', { n: 1 }, undefined]]))
  await store.update('a', (note) => Object.assign(note, { n: 3 }))
  t.deepEqual(seen.after[1], ['update', 'a', { n: 3 }, { n: 1 }])
  t.like(await store.getEntry('a'), { value: { n: 3 }, expiresAt })
})

eachEngine('what a before trigger writes through tx commits or vanishes with the write', async (t, db) => {
  for (const [setting, run] of Object.entries(settings)) {
    const [store, audit] = [await db.store(setting), await db.store(`audit ${setting}`)]
    const audited = record(audit)
    store.before('insert', ({ key, tx }) => audit.in(tx).put(key, 'added'))
    store.before('insert', ({ key }) => key === 'bad' && refuse())
    await run(store, async (inside) => {
      await inside.put('good', 1)
      await t.throwsAsync(inside.put('bad', 1), { is: veto })
    })
    t.deepEqual(await contents(audit), { good: 'added' }, setting)
    t.deepEqual(audited.after, [['insert', 'good', 'added', undefined]], setting)
  }
})

eachEngine('a total kept by a before trigger is exact under concurrent writes', async (t, db) => {
  const [orders, totals] = [await db.store('orders'), await storeWith(db, 'totals', { sum: 0 })]
  orders.before(WRITES, ({ value = 0, previous = 0, tx }) =>
    totals.in(tx).update('sum', (sum) => sum + value - previous),
  )
  let afters = 0
  orders.after(WRITES, () => afters++)
  await Promise.all(times(100, (n) => orders.put(n % 20, n)))
  t.deepEqual(
    await orders.values().toArray(),
    times(20, (n) => 80 + n),
  )
  t.deepEqual([await totals.get('sum'), afters], [1790, 100])
})

eachEngine('after triggers wait for the commit and skip whatever was undone or run again', async (t, db) => {
  const [store, other] = [await db.store('notes'), await storeWith(db, 'other', { read: 0 })]
  const seen = record(store)
  await t.throwsAsync(
    db.transaction((tx) => store.in(tx).put('aborted', 1).then(refuse)),
    { is: veto },
  )
  let attempts = 0
  await db.transaction(async (tx) => {
    await other.in(tx).get('read')
    await store.in(tx).put('kept', ++attempts)
    await outcome(tx.transaction((inner) => store.in(inner).put('undone', 1).then(refuse)))
    if (attempts === 1) await other.put('read', 1)
    t.deepEqual(seen.after, [])
  })
  t.deepEqual(seen.after, [['insert', 'kept', 2, undefined]])

  const manual = await db.begin()
  await store.in(manual).delete('kept')
  t.is(seen.after.length, 1)
  await manual.commit()
  t.deepEqual(seen.after[1], ['delete', 'kept', undefined, 2])
})

for (const [setting, run] of Object.entries(settings)) {
  eachEngine(`unawaited writes to a key ${setting} keep call order behind a slow trigger`, async (t, db) => {
    const store = await db.store('notes')
    const slow = gate()
    store.before('insert', ({ value }) => value === 1 && slow.released)
    const seen = record(store)
    await run(store, async (inside) => {
      const writes = [
        inside.put('a', 1),
        inside.update('a', (n) => n + 1),
        inside.delete('a'),
        inside.put('a', 3),
      ]
      writes.push(inside.expire('a', HOUR))
      await turn()
      slow.release()
      t.deepEqual(await Promise.all(writes), [undefined, 2, true, undefined, true])
    })
    t.deepEqual(
      seen.after.map(([op, , value]) => `${op} ${value}`),
      ['insert 1', 'update 2', 'delete undefined', 'insert 3'],
    )
    t.is(await store.get('a'), 3)
  })
}

eachEngine(
  'a write made after a trigger is removed does not overtake one that it holds up',
  async (t, db) => {
    const store = await db.store('notes')
    const slow = gate()
    const stop = store.before('insert', () => slow.released)
    const first = store.put('a', 1)
    stop()
    const second = store.put('a', 2)
    await turn()
    slow.release()
    await Promise.all([first, second])
    t.is(await store.get('a'), 2)
  },
)

eachEngine('an after trigger can write to the key that fired it', async (t, db) => {
  const store = await db.store('notes')
  store.after('insert', ({ key, value }) => store.put(key, value + 1))
  await store.put('a', 1)
  t.is(await store.get('a'), 2)
})

eachEngine(
  'triggers work under strictTransactions',
  async (t, db) => {
    const [store, audit] = [await db.store('notes'), await db.store('audit')]
    store.before('insert', ({ key, tx }) => audit.in(tx).put(['before', key], 1))
    store.after('insert', ({ key }) => audit.put(['after', key], 1))
    await store.put('a', 1)
    await db.transaction((tx) => store.in(tx).put('b', 1))
    t.is(await audit.count(), 4)
  },
  { options: { strictTransactions: true } },
)

eachEngine('get triggers fire on reads by key, not on scans or lookups', async (t, db) => {
  const value = { n: 1 }
  const store = await storeWith(db, 'notes', { a: value }, { indexes: { n: 'n' }, cache: { maxEntries: 9 } })
  const seen = record(store, 'get')
  await store.entries().toArray()
  await store.by('n').get(1)
  await store.query().toArray()
  await store.has('a')
  t.deepEqual(seen, both([]))
  await store.get('a')
  await store.getOrThrow('a')
  await store.getEntry('a')
  await store.getMany(['a', 'missing'])
  t.deepEqual(seen, both(times(4, () => ['get', 'a', value, undefined])))
})

eachEngine('a before-get trigger can veto, and has tx only inside a transaction', async (t, db) => {
  const store = await storeWith(db, 'notes', { open: 1, secret: 2 })
  const hadTx = []
  store.before('get', async ({ key, tx }) => (key === 'secret' ? refuse() : hadTx.push(tx !== undefined)))
  await store.get('open')
  await db.view((tx) => store.in(tx).get('open'))
  t.deepEqual(hadTx, [false, true])
  await t.throwsAsync(store.get('secret'), { is: veto })
  await t.throwsAsync(store.getMany(['open', 'secret']), { is: veto })
})

eachEngine(
  'getSync fires get triggers, and refuses to skip an asynchronous veto',
  async (t, db) => {
    const store = await storeWith(db, 'notes', { a: 1 })
    const seen = record(store, 'get')
    t.is(store.getSync('a'), 1)
    t.deepEqual(seen, both([['get', 'a', 1, undefined]]))
    store.before('get', async () => refuse())
    throws(t, 'SYNC_UNSUPPORTED', () => store.getSync('a'))
    await turn()
  },
  { needs: ['sync'] },
)

eachEngine(
  'every store object of that name fires a trigger, and a view hears only its keys',
  async (t, db) => {
    const [store, twin] = [await db.store('notes'), await db.store('notes')]
    const [whole, view] = [record(store), record(store.under('x'))]
    await twin.put(['x', 'a'], 1)
    await twin.under('y').put('a', 2)
    await twin.put('x', 3)
    await db.transaction(async (tx) => (await tx.store('notes')).under('x').clear())
    await (await db.store('other')).put(['x', 'a'], 1)
    t.deepEqual(
      whole.after.map(([, key]) => key),
      [['x', 'a'], ['y', 'a'], 'x', ['x', 'a']],
    )
    t.deepEqual(
      view,
      both([
        ['insert', 'a', 1, undefined],
        ['delete', 'a', undefined, 1],
      ]),
    )
  },
)

eachEngine(
  'the writes of another handle fire no trigger',
  async (t, db, { target }) => {
    const store = await db.store('notes')
    const seen = record(store)
    await (await (await openForTest(t, target)).store('notes')).put('a', 1)
    t.deepEqual([await store.get('a'), seen], [1, both([])])
  },
  { needs: ['durable'] },
)

eachEngine(
  'close waits for a write that a trigger holds up',
  async (t, db, { reopen }) => {
    const store = await db.store('notes')
    store.before('insert', () => turn())
    const [result] = await Promise.all([outcome(store.put('a', 1)), db.close()])
    t.is(result, 'ok')
    t.is(await (await (await reopen()).store('notes')).get('a'), 1)
  },
  { needs: ['durable'] },
)
