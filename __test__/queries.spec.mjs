import { bytes, rejects, storeWith, throws, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const keys = async (query) => (await query.toArray()).map(([key]) => key)
const indexOf = async (query) => (await query.explain()).index
const withField = (fields) => Object.fromEntries(Object.entries(fields).map(([key, v]) => [key, { v }]))

/** A JSON store that counts the values that it decodes. */
async function countingStore(db, entries, indexes) {
  let decoded = 0
  const codec = {
    name: 'counting',
    encode: (value) => Buffer.from(JSON.stringify(value)),
    decode: (data) => (decoded++, JSON.parse(Buffer.from(data).toString())),
  }
  const store = await db.store('counted', { codec, indexes })
  await store.putMany(entries)
  const cost = async (run) => {
    decoded = 0
    return [await run(), decoded]
  }
  return { store, cost }
}

const mixed = withField({
  array: [2],
  big: 2n,
  bytes: bytes(1, 255),
  date: new Date(2),
  false: false,
  halfPair: 'a\ud800',
  n1: 1,
  n2: 2,
  n3: 3,
  nan: NaN,
  null: null,
  sA: 'a',
  sAb: 'ab',
  sEmoji: '😀',
  sHigh: '\uffff',
  set: new Set(['a', 2]),
  undefined: undefined,
})
const allBut = (...left) => Object.keys(mixed).filter((key) => !left.includes(key))

eachEngine('every operator keeps the same mixed rows with and without an index', async (t, db) => {
  const bare = await storeWith(db, 'bare', mixed)
  const single = await storeWith(db, 'single', mixed, { indexes: { v: 'v' } })
  const multi = await storeWith(db, 'multi', mixed, { indexes: { v: { on: 'v', multi: true } } })
  const [any, none] = [[single, multi], []]
  for (const [operator, operand, expected, indexed] of [
    ['==', 2, ['n2'], any],
    ['==', 2n, ['big'], any],
    ['==', new Date(2), ['date'], any],
    ['==', Buffer.of(1, 255), ['bytes'], any],
    ['==', null, ['null', 'undefined'], none],
    ['==', NaN, [], any],
    ['==', 'a\ud800', [], any],
    ['!=', 2, allBut('n2'), none],
    ['!=', null, allBut('null', 'undefined'), none],
    ['!=', NaN, allBut(), none],
    ['<', 2, ['n1'], any],
    ['<=', 2, ['n1', 'n2'], any],
    ['>', 2, ['n3'], any],
    ['>=', 2, ['n2', 'n3'], any],
    ['<', true, ['false'], any],
    ['>', new Date(1), ['date'], any],
    ['>', '\uffff', ['sEmoji'], any],
    ['<', 'b'.repeat(3000), ['sA', 'sAb'], none],
    ['in', [3, 'a', 3, NaN, 2], ['n2', 'n3', 'sA'], any],
    ['in', new Set([1, null]), ['n1', 'null', 'undefined'], none],
    ['in', [], [], any],
    ['startsWith', 'a', ['sA', 'sAb'], any],
    ['startsWith', '\ud83d', [], any],
    ['startsWith', bytes(1, 255), ['bytes'], any],
    ['contains', 2, ['array', 'set'], [multi]],
    ['contains', 'a', ['set'], [multi]],
  ]) {
    for (const store of [bare, single, multi]) {
      const query = store.query().where('v', operator, operand)
      const label = `${store.name}: ${operator} ${String(operand).slice(0, 20)}`
      t.deepEqual((await keys(query)).sort(), expected, label)
      t.is(await query.count(), expected.length, label)
      t.is(await indexOf(query), indexed.includes(store) ? 'v' : undefined, label)
    }
  }
})

eachEngine('the best index that covers every matching record is chosen', async (t, db) => {
  const records = {
    a: { mail: 'a@x', at: { city: 'Lyon' }, age: 30, last: 'L', first: 'F' },
    b: { mail: 'b@x', at: { city: 'Lyon' }, age: 20, last: 'L' },
  }
  const users = await storeWith(db, 'users', records, {
    indexes: {
      age: 'age',
      city: 'at.city',
      mail: { on: 'mail', unique: true },
      name: { on: ['last', 'first'] },
      last: { on: (user) => user.last.toLowerCase() },
    },
  })
  const adults = users.query().where('age', '>=', 18)
  t.is(await indexOf(adults), 'age')
  t.deepEqual(await keys(adults), ['b', 'a'])
  const inLyon = adults.where('at.city', '==', 'Lyon')
  t.is(await indexOf(inLyon), 'city')
  t.is(await indexOf(inLyon.where('mail', '==', 'a@x')), 'mail')

  const family = users.query().where('last', '==', 'L')
  t.is(await indexOf(family), undefined)
  t.deepEqual(await keys(family), ['a', 'b'])
  t.is(await indexOf(family.where('first', '<=', 'F')), 'name')
  t.deepEqual(await keys(family.where('first', '<=', 'F')), ['a'])
  t.deepEqual((await users.query().where('age', 'in', [30, 20, 30]).explain()).lookups, [
    { eq: 20 },
    { eq: 30 },
  ])

  await users.dropIndex('age')
  t.is(await indexOf(adults), undefined)
  t.deepEqual(await keys(adults), ['a', 'b'])
})

eachEngine('long lists on a compound index are not multiplied out', async (t, db) => {
  const store = await db.store('grid', { indexes: { xy: { on: ['x', 'y'] } } })
  await store.putMany(times(900, (n) => [n, { x: Math.floor(n / 3), y: (n % 3) * 99 }]))
  const evens = times(300, (n) => 2 * n)
  const query = store.query().where('x', 'in', evens).where('y', 'in', evens)
  t.is((await query.explain()).lookups.length, 300)
  t.is(await query.count(), 300)
})

eachEngine('steps apply in the order written, and leave the query that they extend alone', async (t, db) => {
  const store = await storeWith(db, 's', withField({ a: 3, b: 1, c: 2 }), { indexes: { v: 'v' } })
  const all = store.query()
  t.deepEqual(await keys(all.sort('v').limit(2)), ['b', 'c'])
  t.deepEqual(await keys(all.limit(2).sort('v')), ['b', 'a'])
  t.deepEqual(await keys(all.limit(2).where('v', '>', 1)), ['a'])
  t.deepEqual(await keys(all.filter(async ({ v }, key) => v > 1 && key !== 'a')), ['c'])
  t.deepEqual(await all.first(), ['a', { v: 3 }])
  t.is(await all.limit(0).first(), undefined)
  t.deepEqual(await keys(all), ['a', 'b', 'c'])
})

eachEngine('operands are copied at the call, and records are read at the run', async (t, db) => {
  const store = await db.store('s', { indexes: { v: 'v' } })
  const list = [new Date(1), bytes(1)]
  const query = store.query().where('v', 'in', list)
  list[0].setTime(2)
  list.pop().fill(2)
  ;(await query.explain()).lookups[0].eq.fill(2)
  await store.putMany(Object.entries(withField({ a: bytes(1), b: new Date(1), c: new Date(2) })))
  t.deepEqual(await keys(query), ['a', 'b'])
})

eachEngine('a field sorts as keys do, with missing values last and ties by key', async (t, db) => {
  const query = (await storeWith(db, 's', mixed)).query()
  const low = ['bytes', 'sA', 'sAb', 'sHigh', 'sEmoji', 'big', 'n1']
  const high = ['n3', 'false', 'date']
  const missing = ['halfPair', 'nan', 'null', 'set', 'undefined']
  t.deepEqual(await keys(query.sort('v')), [...low, 'array', 'n2', ...high, ...missing])
  t.deepEqual(await keys(query.sort('v', 'desc')), [
    ...high.reverse(),
    'array',
    'n2',
    ...low.reverse(),
    ...missing,
  ])
})

eachEngine(
  'ties come in key order after an index scan, and in the order of an earlier sort',
  async (t, db) => {
    const records = { a: { v: 3, g: 1 }, b: { v: 2, g: 0 }, c: { v: 1, g: 1 } }
    const query = (await storeWith(db, 's', records, { indexes: { v: 'v' } })).query().where('v', '>', 0)
    t.deepEqual(await keys(query.sort('g')), ['b', 'a', 'c'])
    t.deepEqual(await keys(query.sort((x, y) => x.g - y.g, 'desc')), ['a', 'c', 'b'])
    t.deepEqual(await keys(query.sort('v').sort('g')), ['b', 'c', 'a'])
  },
)

eachEngine('explain says what is scanned and which steps hold rows', async (t, db) => {
  const query = (await db.store('s', { indexes: { city: 'city' } })).query()
  t.deepEqual(await query.where('city', '==', 'Lyon').distinct().sort('age').limit(10).explain(), {
    index: 'city',
    lookups: [{ eq: 'Lyon' }],
    scanLimit: undefined,
    steps: [
      { step: "where city == 'Lyon'", holds: 'nothing' },
      { step: 'distinct', holds: 'digests' },
      { step: 'sort age asc', holds: 'rows', atMost: 20 },
      { step: 'limit 10', holds: 'nothing' },
    ],
  })
  const sortOf = async (direction) =>
    (await query.where('city', '>', 'L').sort('city', direction).explain()).steps[1]
  t.deepEqual(await sortOf('asc'), { step: 'sort city asc', holds: 'nothing' })
  t.deepEqual(await sortOf('desc'), { step: 'sort city desc', holds: 'rows' })
  t.is((await query.limit(5).limit(7).explain()).scanLimit, 5)
})

eachEngine('a query decodes no more than it has to', async (t, db) => {
  const entries = times(2000, (n) => [n, { v: 2000 - n, g: n % 4 }])
  const { store, cost } = await countingStore(db, entries, { v: 'v', gv: { on: ['g', 'v'] } })
  const query = store.query()
  t.deepEqual(await cost(() => keys(query.limit(2))), [[0, 1], 2])
  t.deepEqual(await cost(() => keys(query.filter(({ g }) => g === 3).limit(1))), [[3], 4])
  t.deepEqual(await cost(() => keys(query.where('v', '>', 10).sort('v').limit(2))), [[1989, 1988], 2])
  t.deepEqual(await cost(() => query.sort('g').count()), [2000, 0])
  t.deepEqual(await cost(() => query.sort('g').limit(7).count()), [7, 0])
  const exact = query.where('g', 'in', [0, 1]).where('v', '<=', 100)
  t.deepEqual(await cost(() => exact.count()), [50, 0])
  t.deepEqual(await cost(async () => (await exact.limit(3).explain()).scanLimit), [3, 0])
})

eachEngine('a sort before a limit forgets the rows that cannot be among the first', async (t, db) => {
  const store = await db.store('s')
  await store.putMany(times(1000, (n) => [n, -n]))
  let read = 0
  let oldest = 0
  // Every row beats all before it, so a sort that still compares an early row has kept too many.
  const compare = (a, b) => ((oldest = Math.max(oldest, read + a, read + b)), a - b)
  const query = store
    .query()
    .filter(() => ++read)
    .sort(compare)
    .limit(3)
  t.deepEqual(await keys(query), [999, 998, 997])
  t.is(oldest, 6)
})

eachEngine('distinct keeps the first row of each content', async (t, db) => {
  const distinctOf = async (values, by) => {
    const store = await db.store('s')
    await store.clear()
    await store.putMany(values.entries())
    return keys(store.query().distinct(by))
  }
  t.deepEqual(await distinctOf([0, 1, 1, 2, 2]), [0, 1, 3])
  const long = 'x'.repeat(100)
  for (const same of [
    [
      { a: long, b: { c: 1, d: 2 } },
      { b: { d: 2, c: 1 }, a: long },
    ],
    [new Set([1, 2]), new Set([2, 1])],
    [new Map(Object.entries({ a: 1, b: 2 })), new Map(Object.entries({ b: 2, a: 1 }))],
    [bytes(1), Buffer.of(1)],
    [NaN, NaN],
    [0, -0],
  ])
    t.deepEqual(await distinctOf(same), [0])
  const different = [
    [
      1,
      1n,
      '1',
      true,
      'true',
      null,
      new Date(1),
      new Date(2),
      bytes(1),
      bytes(2),
      Int8Array.of(1),
      /a/,
      /a/g,
    ],
    [[1], [[1]], [1, 2], [2, 1], ['a', 'b'], ['ab'], [], {}, new Set(), new Map(), { a: 1 }, { b: 1 }],
    [`${long}\ud800`, `${long}\ud801`],
  ].flat()
  t.deepEqual(await distinctOf(different), [...different.keys()])
  t.deepEqual(await distinctOf([{ v: [1] }, { v: [1], w: 1 }, {}, { v: null }], 'v'), [0, 2])
  t.deepEqual(await distinctOf([5, 4, 9], async (value, key) => value + key), [0, 2])
})

eachEngine('distinct refuses what has no content to compare', async (t, db) => {
  const query = (await storeWith(db, 's', { a: 1 })).query()
  const cycle = []
  cycle.push(cycle)
  for (const opaque of [cycle, Symbol('s'), new WeakMap(), () => {}])
    await rejects(t, 'INVALID_VALUE', () => query.distinct(() => opaque).count())
})

eachEngine('a run reads one snapshot across its lookups', async (t, db) => {
  const store = await storeWith(db, 's', withField({ a: 1, b: 2 }), { indexes: { v: 'v' } })
  const seen = []
  for await (const row of store.query().where('v', 'in', [1, 2])) {
    seen.push(row)
    await store.putMany(Object.entries(withField({ a: 2, b: 3 })))
  }
  t.deepEqual(seen, Object.entries(withField({ a: 1, b: 2 })))
})

eachEngine('in a transaction a query sees its writes and is checked at commit', async (t, db) => {
  const store = await storeWith(db, 's', withField({ a: 1, b: 2 }), { indexes: { v: 'v' } })
  const tx = await db.begin()
  await store.in(tx).put('b', { v: 1 })
  const query = store.in(tx).query().where('v', '==', 1)
  t.deepEqual(await keys(query), ['a', 'b'])
  await store.put('c', { v: 1 })
  await rejects(t, 'CONFLICT', () => tx.commit())
  await rejects(t, 'TRANSACTION_FINISHED', () => query.count())
})

eachEngine('a query on a view gives only its records, by their short keys', async (t, db) => {
  const store = await db.store('s', { indexes: { vw: { on: ['v', 'w'] } } })
  await store.putMany(times(4, (n) => [[n % 2, n], { v: 1, w: 1 }]))
  const query = store.under(1).query()
  for (const each of [query, query.where('v', '==', 1).where('w', '==', 1)]) {
    t.deepEqual(await keys(each), [1, 3])
    t.is(await each.count(), 2)
  }
})

eachEngine('a run lets go of its snapshot however it ends', async (t, db) => {
  const store = await db.store('s')
  await store.putMany(times(500, (n) => [n, n]))
  const snapshots = async () => (await db.stats()).snapshots.open
  const before = await snapshots()
  const stop = new Error('stop')
  const failing = store.query().filter(() => Promise.reject(stop))
  await t.throwsAsync(failing.toArray(), { is: stop })
  await t.throwsAsync(failing[Symbol.asyncIterator]().next(), { is: stop })
  await store.query().filter(Boolean).first()
  for await (const _ of store.query()) {
    t.true((await snapshots()) > before)
    break
  }
  t.is(await snapshots(), before)

  const rows = store.query()[Symbol.asyncIterator]()
  await rows.next()
  await db.close()
  await rejects(t, 'CLOSED', () => rows.next())
  await rejects(t, 'CLOSED', () => store.query().count())
})

eachEngine('bad arguments are refused at the step', async (t, db) => {
  const query = (await storeWith(db, 's', { a: 1, b: 2 })).query()
  for (const [step, ...args] of [
    ['where', '', '==', 1],
    ['where', 'a..b', '==', 1],
    ['where', 1, '==', 1],
    ['where', 'v', '=', 1],
    ['where', 'v', 'toString', 1],
    ['where', 'v', '=='],
    ['where', 'v', '==', [1]],
    ['where', 'v', '<', null],
    ['where', 'v', 'in', 'ab'],
    ['where', 'v', 'in', [{}]],
    ['where', 'v', 'startsWith', 1],
    ['where', 'v', 'contains', [1]],
    ['filter', 'v'],
    ['whereRelated', {}],
    ['whereRelated', { in() {} }, 'v'],
    ['distinct', null],
    ['sort'],
    ['sort', 'v', 'down'],
    ['limit', -1],
    ['limit', 1.5],
    ['limit'],
  ])
    throws(t, 'INVALID_OPTION', () => query[step](...args))
  await rejects(t, 'INVALID_OPTION', () => query.sort((a, b) => a > b).toArray())
})
