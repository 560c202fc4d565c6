// Older and newer code on one database, where only some of it has an index's function.
import { setTimeout as sleep } from 'node:timers/promises'
import { HOUR, keysOf, outcome, rejects, storeWith, times, until } from './support/checks.mjs'
import { assertSound, eachEngine, openForTest } from './support/modes.mjs'

const durable = { needs: ['durable'] }
const readable = { needs: ['durable', 'readOnly'] }
const first = { indexes: { letter: { on: ({ name }) => name[0], version: 1 } } }
const second = { indexes: { letter: { on: ({ name }) => name[1], version: 2 } } }
const people = { ada: { name: 'ab' }, bob: { name: 'ba' } }

const storeOn = async (t, target, options, settings) =>
  (await openForTest(t, { ...target, ...settings })).store('people', options)

/** Leaves `records` pending, and gives a handle that has the function but cannot repair them. */
async function readerOfPending(t, { db, target, reopen }, options, stored, records) {
  await (await db.store('people', options)).putMany(stored)
  const plain = await (await reopen()).store('people')
  await plain.putMany(records)
  const reader = await openForTest(t, { ...target, readOnly: true })
  return { plain, reader, store: await reader.store('people', options) }
}

eachEngine(
  'a put without the function makes the index unready for such code, until code with it opens the store',
  async (t, db, { target, reopen }) => {
    await storeWith(db, 'people', people, first)
    const reopened = await reopen()
    const plain = await reopened.store('people')
    await plain.put('eve', { name: 'ac' })
    t.like(await rejects(t, 'INDEX_NOT_READY', () => plain.by('letter').get('a')), { index: 'letter' })
    await rejects(t, 'INDEX_NOT_READY', () => plain.by('letter').count())
    await rejects(t, 'INDEX_NOT_READY', () => reopened.view((tx) => keysOf(plain.in(tx).by('letter'))))
    await assertSound(reopened)
    const { version } = await plain.getEntry('eve')
    await storeOn(t, target, first)
    t.deepEqual(await keysOf(plain.by('letter')), ['ada', 'eve', 'bob'])
    t.like(await plain.getEntry('eve'), { version })
    await plain.put('kim', { name: 'k' })
    await plain.delete('kim')
    t.is(await plain.by('letter').count(), 3)
  },
  durable,
)

eachEngine(
  'every kind of lookup merges the pending records in their places',
  async (t, db, mode) => {
    const options = { indexes: { marks: { on: ({ marks }) => marks, multi: true } } }
    const record = (n) => [[n % 2, n], { marks: [n % 7, n % 11, n % 7] }]
    const all = times(1500, record)
    const stale = all
      .filter((_, n) => n % 3 < 2)
      .map(([key, value], n) => [key, n % 2 ? { marks: [99] } : value])
    const pending = all.filter((_, n) => n % 3 > 0)
    const { store, reader, plain } = await readerOfPending(t, { ...mode, db }, options, stale, pending)
    const rows = all
      .flatMap(([key, { marks }]) => [...new Set(marks)].map((mark) => [mark, key]))
      .toSorted(([a, x], [b, y]) => a - b || x[0] - y[0] || x[1] - y[1])
    const keys = (accepts) => rows.filter(([mark, key]) => accepts(mark, key)).map(([, key]) => key)
    const by = store.by('marks')
    t.deepEqual(
      await keysOf(by),
      keys(() => true),
    )
    t.deepEqual(await keysOf(by, { reverse: true }), keys(() => true).toReversed())
    t.deepEqual(await keysOf(by, { gt: 2, limit: 700 }), keys((mark) => mark > 2).slice(0, 700))
    t.is(await by.count({ gte: 3, lt: 9 }), keys((mark) => mark >= 3 && mark < 9).length)
    t.deepEqual(await by.get(10), record(10)[1])
    t.deepEqual(
      await keysOf(store.under(1).by('marks'), { reverse: true }),
      keys((_, key) => key[0] === 1)
        .map((key) => key[1])
        .toReversed(),
    )
    t.is(await reader.view((tx) => store.in(tx).by('marks').count()), rows.length)
    if (mode.sync) {
      t.deepEqual(
        [...by.keys({ eq: 4 })],
        keys((mark) => mark === 4),
      )
      t.is(by.getSync(99), undefined)
    }
    await rejects(t, 'INDEX_NOT_READY', () => plain.by('marks').count())
  },
  readable,
)

eachEngine(
  'a transaction that looked a value up runs again when a record becomes pending',
  async (t, db, { target }) => {
    const store = await storeWith(db, 'people', people, first)
    const plain = await storeOn(t, target)
    for (const [key, count] of [
      ['eve', 2],
      ['kim', 3],
    ]) {
      let beside
      await db.transaction(async (tx) => {
        const found = await store.in(tx).by('letter').count({ eq: 'a' })
        await (beside ??= plain.put(key, { name: 'ax' }))
        await store.in(tx).put('total', { name: 't', found })
      })
      t.like(await store.get('total'), { found: count })
    }
  },
  durable,
)

eachEngine(
  'a handle with the function repairs the index without being asked',
  async (t, db, { target, remote }) => {
    const store = await storeWith(db, 'people', people, first)
    const plain = await storeOn(t, target)
    await plain.put('eve', { name: 'ac' })
    // On a server it looks less often by itself.
    if (remote) await store.by('letter').count()
    await until('it is repaired', async () => (await outcome(plain.by('letter').count())) === 'ok')
    t.is(await plain.by('letter').count({ eq: 'a' }), 2)
  },
  durable,
)

eachEngine(
  'a pending record that the function throws on is left out of the index and reported',
  async (t, db, mode) => {
    const pending = [
      ['odd', {}],
      ['eve', { name: 'e' }],
    ]
    const { store, plain } = await readerOfPending(t, { ...mode, db }, first, Object.entries(people), pending)
    t.deepEqual(await keysOf(store.by('letter')), ['ada', 'bob', 'eve'])
    const errors = []
    const writer = await openForTest(t, { ...mode.target, onError: (error) => errors.push(error) })
    await writer.store('people', first)
    t.like(errors, [{ code: 'INVALID_VALUE', index: 'letter', key: 'odd' }])
    t.deepEqual(await keysOf(plain.by('letter')), ['ada', 'bob', 'eve'])
  },
  readable,
)

eachEngine(
  'old and new code each get their own answers while both write, before and after the swap',
  async (t, db, { target }) => {
    const old = await db.store('people', first)
    await old.putMany(times(2500, (n) => [n, { name: '--' }]))
    let isServing = true
    async function serve(store, lane, nameOf) {
      for (let turn = 0; isServing || turn < 20; turn++) {
        const letter = String.fromCharCode(0x100 * (lane + 1) + (turn % 0x100))
        await store.put(lane, { name: nameOf(letter) })
        t.deepEqual(await keysOf(store.by('letter'), { eq: letter }), [lane])
      }
    }
    const serving = times(3, (lane) => serve(old, lane, (letter) => `${letter}-`))
    const next = await storeOn(t, target, second)
    serving.push(...times(3, (lane) => serve(next, 3 + lane, (letter) => `-${letter}`)))
    await until('the new code has served', async () => (await next.by('letter').count({ eq: '-' })) === 2497)
    isServing = false
    await Promise.all(serving)
    t.is(await old.by('letter').count({ eq: '-' }), 2497)
    t.like(await old.indexes(), [{ name: 'letter', version: 2 }])
  },
  durable,
)

eachEngine(
  'a deploy that changed a computed index can be rolled back and made again without a rebuild',
  async (t, db, { reopen }) => {
    await storeWith(db, 'people', people, first)
    await (await (await reopen()).store('people', second)).put('eve', { name: 'ca' })
    const onProgress = () => t.fail('an index was built')
    const rolledBack = await reopen()
    const old = await rolledBack.store('people', { ...first, onProgress })
    await old.put('ada', { name: 'zz' })
    t.deepEqual(await keysOf(old.by('letter')), ['bob', 'eve', 'ada'])
    const inside = await rolledBack.transaction(async (tx) =>
      (await tx.store('people')).by('letter').get('c'),
    )
    t.deepEqual(inside, { name: 'ca' })
    const next = await (await reopen()).store('people', { ...second, onProgress })
    t.deepEqual(await keysOf(next.by('letter'), { eq: 'a' }), ['bob', 'eve'])
    t.deepEqual(await next.by('letter').get('z'), { name: 'zz' })
  },
  durable,
)

eachEngine(
  'code whose version of an index is no longer kept still gets its own answers',
  async (t, db, { target }) => {
    const old = await storeWith(db, 'people', people, first)
    await storeOn(t, target, second)
    await storeOn(t, target, { indexes: { letter: { on: () => 'same', version: 3 } } })
    const reader = await storeOn(t, target, first, { readOnly: true })
    for (const store of [reader, old]) {
      t.deepEqual(await keysOf(store.by('letter'), { reverse: true }), ['bob', 'ada'])
      t.is(await store.by('letter').count({ eq: 'a' }), 1)
    }
  },
  readable,
)

eachEngine(
  'older code keeps its field index for lookups and queries',
  async (t, db, { target }) => {
    const old = await storeWith(
      db,
      'people',
      { a: { x: 1, y: 2 }, b: { x: 2, y: 1 } },
      { indexes: { n: 'x' } },
    )
    const next = await storeOn(t, target, { indexes: { n: { on: 'y', version: 1 } } })
    t.deepEqual(
      [await keysOf(old.by('n')), await keysOf(next.by('n'))],
      [
        ['a', 'b'],
        ['b', 'a'],
      ],
    )
    for (const [field, key] of [
      ['x', 'a'],
      ['y', 'b'],
    ]) {
      const query = old.query().where(field, '==', 1)
      t.like(await query.explain(), { index: 'n' })
      t.like(await query.toArray(), [[key]])
    }
    await next.dropIndex('n')
    await rejects(t, 'INDEX_NOT_FOUND', () => old.by('n').count())
  },
  durable,
)

eachEngine(
  'a unique computed index changes in two deploys with no refused write',
  async (t, db, { target }) => {
    const exact = { on: ({ name }) => name, unique: true }
    const lower = ({ name }) => name.toLowerCase()
    const before = await storeWith(db, 'people', people, { indexes: { exact } })
    const between = { indexes: { exact, lower } }
    const middle = await storeOn(t, target, between)
    await before.put('eve', { name: 'Eve' }, { ttl: HOUR })
    const last = await storeOn(t, target, { indexes: { exact, lower: { on: lower, unique: true } } })
    for (const [n, store] of [middle, await storeOn(t, target, between), last].entries()) {
      await store.put(n, { name: `N${n}` })
      await rejects(t, 'UNIQUE_VIOLATION', () => store.put('twin', { name: 'EVE' }))
      t.deepEqual(await last.by('lower').get(`n${n}`), { name: `N${n}` })
    }
    await rejects(t, 'INDEX_MISMATCH', () => before.put('kim', { name: 'Kim' }))
  },
  durable,
)

eachEngine(
  'slow transactions of old and new code commit while each side writes without pause',
  async (t, db, { target }) => {
    const sides = [await storeWith(db, 'people', people, first), await storeOn(t, target, second)]
    let isBusy = true
    const writers = times(8, async (lane) => {
      for (let turn = 0; isBusy; turn++) await sides[lane % 2].put([lane, turn % 3], { name: '--' })
    })
    const checkout = (store, key) =>
      store.transaction(async (tx) => {
        const found = await store.in(tx).by('letter').count({ eq: 'z' })
        await sleep(20)
        await store.in(tx).put(key, { name: 'zz', found })
        return found
      })
    const counts = await Promise.all(times(4, (n) => checkout(sides[n % 2], n))).finally(
      () => (isBusy = false),
    )
    await Promise.all(writers)
    t.deepEqual(counts.toSorted(), [0, 1, 2, 3])
  },
  durable,
)

eachEngine(
  'new code drops a kept version after a week without use, and old code then builds it again',
  async (t, db, { reopen }) => {
    async function isBuiltFor(options, days = 0) {
      const [handle, { now }] = [await reopen(), Date]
      let isBuilt = false
      Date.now = () => now() + days * 24 * HOUR
      const opening = handle.store('people', { ...options, onProgress: () => (isBuilt = true) })
      const store = await opening.finally(() => (Date.now = now))
      t.deepEqual(await keysOf(store.by('letter')), options === first ? ['ada', 'bob'] : ['bob', 'ada'])
      return isBuilt
    }
    await storeWith(db, 'people', people, first)
    t.deepEqual(
      [await isBuiltFor(second), await isBuiltFor(second, 6), await isBuiltFor(first)],
      [true, false, false],
    )
    t.deepEqual([await isBuiltFor(second, 8), await isBuiltFor(first)], [false, true])
  },
  durable,
)
