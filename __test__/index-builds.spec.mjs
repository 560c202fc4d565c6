import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { burst, KEYS } from './fixtures/unaware-writer.mjs'
import { HOUR, keysOf, outcome, outlive, rejects, storeWith, times, volume } from './support/checks.mjs'
import { assertSound, eachEngine, openForTest } from './support/modes.mjs'
import { startChild } from './support/programs.mjs'

const durable = { needs: ['durable'] }
const byCity = { indexes: { city: 'city' } }
const byInitial = { indexes: { initial: { on: ({ city }) => city[0] } } }
const pair = { ada: { city: 'York', age: 1 }, bob: { city: 'Bath', age: 2 } }
const described = { name: 'city', on: ['city'], unique: false, multi: false, version: 0, ready: true }
const evenKeys = times(KEYS / 2, (half) => half * 2)

async function crowd(db, count, from = 0) {
  const people = await db.store('people')
  await people.putMany(times(count, (n) => [from + n, { city: `city ${n % 10}`, id: n }]))
  return people
}

/** Compares the index on `city` with what the records say it should hold. */
async function assertWhole(t, people) {
  await people.view(async (tx) => {
    const records = await people.in(tx).entries().toArray()
    const expected = records.toSorted(([, a], [, b]) => Number(a.city > b.city) - Number(a.city < b.city))
    t.is((await keysOf(people.in(tx).by('city'))).join(), expected.map(([key]) => key).join())
  })
}

eachEngine('an index added to existing records is built with rising progress', async (t, db) => {
  const earlier = await crowd(db, 20_000)
  const reports = []
  const people = await db.store('people', { ...byCity, onProgress: (report) => reports.push(report) })
  t.true(reports.length > 1)
  t.true(reports.every(({ done, total }, at) => done <= total && done >= (reports[at - 1]?.done ?? 0)))
  t.deepEqual(reports.at(-1), { index: 'city', done: 20_000, total: 20_000 })
  await assertWhole(t, people)
  t.is(await earlier.by('city').count({ eq: 'city 3' }), 2000)
})

eachEngine('a build changes no version or expiry, and skips expired records', async (t, db) => {
  const people = await storeWith(db, 'people', pair)
  await people.put('eve', { city: 'Hull' }, { ttl: HOUR })
  await people.put('gone', { city: 'Hull' }, { ttl: 1 })
  await outlive(1)
  const before = await people.records().toArray()
  await db.store('people', { indexes: { city: { on: 'city', unique: true } } })
  t.deepEqual(await people.records().toArray(), before)
  t.deepEqual(await keysOf(people.by('city')), ['bob', 'eve', 'ada'])
})

eachEngine('an index answers nothing until it is whole', async (t, db) => {
  const people = await crowd(db, 20_000)
  const answers = []
  const ask = () =>
    people
      .by('city')
      .count()
      .catch(({ code }) => code)
  await db.store('people', { ...byCity, onProgress: () => answers.push(ask()) })
  t.deepEqual(new Set([...(await Promise.all(answers)), await ask()]), new Set(['INDEX_NOT_READY', 20_000]))
})

eachEngine('a build beside puts, deletes and transactions misses none of them', async (t, db) => {
  const people = await crowd(db, 20_000)
  let building = true
  const writes = [
    (key, turn) => people.put(key, { city: `moved ${turn % 7}` }),
    (key) => people.delete(key),
    (key) => people.put(-key - 1, { city: 'new' }),
    (key) => people.expire(key, HOUR),
    (key) => people.clear({ gte: key, lt: key + 3 }),
    (key) => db.transaction((tx) => people.in(tx).put(key, { city: 'transacted' })),
  ]
  const writers = writes.map(async (write, lane) => {
    for (let turn = 0; building; turn++) {
      await Promise.all(times(8, (n) => write(((turn * 8 + n) * 7919 + lane * 101) % 20_000, turn)))
    }
  })
  await Promise.all([db.store('people', byCity).finally(() => (building = false)), ...writers])
  await assertWhole(t, people)
})

eachEngine(
  'records that change between a build reading and entering them are indexed as they are',
  async (t, db) => {
    const people = await storeWith(db, 'people', { ...pair, joe: { city: 'Ely' } })
    let changes
    // The builder calls this after its read, so these writes reach the writer ahead of its batch.
    const on = ({ city }) => {
      changes ??= [people.expire('ada', HOUR), people.delete('bob')]
      return city
    }
    await db.store('people', { indexes: { city: { on } } })
    await Promise.all(changes)
    t.deepEqual(await keysOf(people.by('city')), ['joe', 'ada'])
  },
)

eachEngine('clearing a store part-way through a build leaves a whole index', async (t, db) => {
  const people = await crowd(db, 20_000)
  let refilled
  const refill = () => people.clear().then(() => people.put(0, { city: 'only' }))
  await db.store('people', { ...byCity, onProgress: () => void (refilled ??= refill()) })
  await refilled
  t.deepEqual(await keysOf(people.by('city')), [0])
})

eachEngine('several opens that declare the same new index all get it whole', async (t, db) => {
  await crowd(db, 10_000)
  const counts = times(3, async () => (await db.store('people', byCity)).by('city').count())
  t.deepEqual(await Promise.all(counts), [10_000, 10_000, 10_000])
})

eachEngine('a unique index over duplicates fails, names both keys and leaves no index', async (t, db) => {
  const people = await crowd(db, 10_000)
  await people.put('twin', { id: 1234 })
  const indexes = { id: { on: 'id', unique: true } }
  const { message } = await rejects(t, 'UNIQUE_VIOLATION', () => db.store('people', { indexes }))
  t.regex(message, /1234/)
  t.regex(message, /twin/)
  t.deepEqual(await people.indexes(), [])
  await rejects(t, 'INDEX_NOT_FOUND', () => people.by('id').get(1))
  await people.put('twin', { id: 1 })
  await assertSound(db)
  await people.delete('twin')
  t.is(await (await db.store('people', { indexes })).by('id').count(), 10_000)
})

eachEngine('an index function that throws on an old record leaves no index', async (t, db) => {
  const people = await storeWith(db, 'people', { ...pair, nomad: {} })
  t.regex((await rejects(t, 'INVALID_VALUE', () => db.store('people', byInitial))).message, /nomad/)
  t.deepEqual(await people.indexes(), [])
  await people.put('drifter', {})
})

eachEngine(
  'a build that was killed part-way answers nothing, follows writes and can be finished',
  async (t, db, { target, reopen }) => {
    await crowd(db, 40_000)
    await db.close()
    const builder = startChild(t, 'stalled-builder', { target, ...byCity })
    await builder.printed('stalled')
    await builder.kill()

    const reopened = await reopen()
    const people = await reopened.store('people')
    t.deepEqual(await people.indexes(), [{ ...described, ready: false }])
    await rejects(t, 'INDEX_NOT_READY', () => people.by('city').get('city 0'))
    await rejects(t, 'INDEX_NOT_READY', () => people.by('city').keys().toArray())
    await people.putMany([0, 39_999].map((key) => [key, { city: 'moved' }]))
    await people.deleteMany([1, 39_998])
    await assertSound(reopened)

    await reopened.store('people', byCity)
    t.is(await people.by('city').count(), 39_998)
    await assertWhole(t, people)
  },
  durable,
)

eachEngine('a changed definition is rebuilt only for a higher version', async (t, db) => {
  const people = await storeWith(db, 'people', pair, byCity)
  const declare = (city) => db.store('people', { indexes: { city } })
  for (const changed of ['age', { on: 'city', unique: true }, { on: 'city', multi: true }, { on: () => 1 }]) {
    t.regex((await rejects(t, 'INDEX_MISMATCH', () => declare(changed))).message, /version/)
  }
  await declare({ on: 'city', version: 0 })
  t.deepEqual(await keysOf(people.by('city')), ['bob', 'ada'])
  await declare({ on: 'age', version: 2 })
  await people.put('eve', { city: 'Acle', age: 3 })
  t.deepEqual(await keysOf(people.by('city')), ['ada', 'bob', 'eve'])
  const older = await declare({ on: 'city', version: 1 })
  t.deepEqual(await keysOf(older.by('city')), ['eve', 'bob', 'ada'])
  t.like(await older.indexes(), [{ on: ['age'], version: 2 }])
})

eachEngine('a higher version rebuilds a computed index with its new function', async (t, db) => {
  await storeWith(db, 'people', pair, byInitial)
  const people = await db.store('people', { indexes: { initial: { on: ({ city }) => city[1], version: 1 } } })
  await people.put('eve', { city: 'Hull' })
  t.deepEqual(await keysOf(people.by('initial'), { gte: 'a' }), ['bob', 'ada', 'eve'])
})

eachEngine('dropIndex removes one index and its constraint, and says whether it existed', async (t, db) => {
  const indexes = { city: 'city', age: { on: 'age', unique: true } }
  const people = await storeWith(db, 'people', pair, { indexes })
  t.deepEqual([await people.dropIndex('age'), await people.dropIndex('age')], [true, false])
  await rejects(t, 'INDEX_NOT_FOUND', () => people.by('age').get(1))
  await people.put('ada', { city: 'Acle', age: 2 })
  t.deepEqual(await people.indexes(), [described])
  await db.store('people', { indexes: { age: 'age' } })
  t.is(await people.by('age').count({ eq: 1 }), 0)
  t.deepEqual(await keysOf(people.by('age')), ['ada', 'bob'])
  await assertWhole(t, people)
})

eachEngine('describe lists the indexes, and they go with their store', async (t, db) => {
  const computed = { on: ({ city }) => [city], multi: true, unique: true, version: 3 }
  await storeWith(db, 'people', pair, { indexes: { city: 'city', computed } })
  const [{ indexes }] = await db.describe()
  t.deepEqual(indexes, [described, { ...computed, name: 'computed', on: undefined, ready: true }])
  await db.dropStore('people')
  t.deepEqual(await (await db.store('people')).indexes(), [])
})

eachEngine('indexes declared in a transaction are usable there and roll back with it', async (t, db) => {
  const people = await storeWith(db, 'people', pair)
  const declare = async (tx) => {
    await people.in(tx).put('eve', { city: 'Hull' })
    const inside = await tx.store('people', byCity)
    t.deepEqual(await keysOf(inside.by('city')), ['bob', 'eve', 'ada'])
  }
  const tx = await db.begin()
  await declare(tx)
  await tx.discard()
  t.deepEqual(await people.indexes(), [])
  await people.put('ada', pair.ada)
  await db.transaction(declare)
  await assertWhole(t, people)
})

eachEngine('a record written beside a transaction that adds an index gets into it', async (t, db) => {
  const people = await storeWith(db, 'people', pair)
  let beside
  await db.transaction(async (tx) => {
    await tx.store('people', byCity)
    await (beside ??= people.put('eve', { city: 'Hull' }))
  })
  t.deepEqual(await keysOf(people.by('city')), ['bob', 'eve', 'ada'])
})

eachEngine('a transaction that wrote before an index was added conflicts, or runs again', async (t, db) => {
  const people = await db.store('people')
  const manual = await db.begin()
  await people.in(manual).put('bob', pair.bob)
  await db.transaction(async (tx) => {
    await people.in(tx).put('ada', pair.ada)
    await db.store('people', byCity)
  })
  await rejects(t, 'CONFLICT', () => manual.commit())
  t.deepEqual(await people.by('city').entries().toArray(), [['ada', pair.ada]])
})

eachEngine(
  'a handle opened without indexes reads and keeps those on field paths',
  async (t, db, { reopen }) => {
    await storeWith(db, 'people', pair, { indexes: { city: { on: 'city', unique: true } } })
    const people = await (await reopen()).store('people')
    await people.put('ada', { city: 'Acle' })
    await rejects(t, 'UNIQUE_VIOLATION', () => people.put('eve', { city: 'Bath' }))
    t.deepEqual(await keysOf(people.by('city')), ['ada', 'bob'])
  },
  durable,
)

eachEngine(
  'a handle that lacks the function of a unique index can read and delete, but not put',
  async (t, db, { reopen }) => {
    await storeWith(db, 'people', pair, { indexes: { initial: { on: ({ city }) => city[0], unique: true } } })
    const people = await (await reopen()).store('people')
    t.regex((await rejects(t, 'INDEX_MISMATCH', () => people.put('eve', pair.ada))).message, /initial/)
    t.true(await people.delete('ada'))
    t.deepEqual(await keysOf(people.by('initial')), ['bob'])
    await people.dropIndex('initial')
    t.is(await outcome(people.put('eve', pair.ada)), 'ok')
  },
  durable,
)

eachEngine(
  'a handle whose function for a unique index is out of date may not put',
  async (t, db, { target }) => {
    const outdated = await storeWith(db, 'people', pair, byInitial)
    const other = await openForTest(t, target)
    await other.store('people', {
      indexes: { initial: { on: ({ city }) => city[1], unique: true, version: 1 } },
    })
    await rejects(t, 'INDEX_MISMATCH', () => outdated.put('eve', pair.ada))
  },
  durable,
)

eachEngine(
  'a second handle keeps the order of unawaited writes while indexes are added',
  async (t, db, { target }) => {
    const unaware = await (await openForTest(t, target)).store('people')
    for (let round = 0; round < 10; round++) {
      const adding = db.store('people', { indexes: { [`round ${round}`]: 'round' } })
      if (round % 2 === 1) await adding
      t.is(await burst(unaware, round), 0)
      t.deepEqual(await keysOf((await adding).by(`round ${round}`), { eq: round }), evenKeys)
      t.deepEqual(
        await unaware.values().toArray(),
        evenKeys.map(() => ({ city: 'last', round })),
      )
    }
  },
  durable,
)

async function startUnawareWorker(t, target) {
  const flag = new Int32Array(new SharedArrayBuffer(4))
  const worker = new Worker(new URL('fixtures/unaware-writer.mjs', import.meta.url), {
    workerData: { target, flag },
  })
  t.teardown(() => worker.terminate())
  const reply = async () => (await once(worker, 'message'))[0]
  await reply()
  return {
    call(...request) {
      worker.postMessage(request)
      return reply()
    },
    signal() {
      Atomics.add(flag, 0, 1)
      Atomics.notify(flag, 0)
      return reply()
    },
  }
}

eachEngine(
  'a worker whose unawaited writes straddle a new index keeps their order and misses no entry',
  async (t, db, { target }) => {
    const worker = await startUnawareWorker(t, target)
    for (let round = 0; round < 5; round++) {
      await worker.call('pausing', round)
      const people = await db.store('people', { indexes: { [`n${round}`]: { on: ['round', 'city'] } } })
      t.is(await worker.signal(), 0)
      t.deepEqual(await keysOf(people.by(`n${round}`), { eq: [round, 'last'] }), evenKeys)
      t.is(await people.count(), evenKeys.length)
    }
  },
  durable,
)

eachEngine(
  'a worker that writes without pause keeps its order while indexes come and go',
  async (t, db, { target }) => {
    const people = await crowd(db, 2000, KEYS)
    const worker = await startUnawareWorker(t, target)
    const finished = worker.call('untilFlagged')
    const churn = async () => {
      for (let round = 0; round < volume(5, 15); round++) {
        await people.dropIndex('city')
        await db.store('people', byCity)
        await assertWhole(t, people)
      }
      await worker.signal()
    }
    const [{ misordered }] = await Promise.all([finished, churn()])
    t.is(misordered, 0)
    t.deepEqual(await keysOf(people.by('city'), { eq: 'last' }), evenKeys)
  },
  durable,
)
