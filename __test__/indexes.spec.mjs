import test from 'ava'
import { decodeKey, encodeKey } from 'cairnkv'
import {
  bytes,
  HOUR,
  keysOf,
  limits,
  outcome,
  outlive,
  plain,
  rejects,
  storeWith,
  throws,
  times,
} from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const byColour = { indexes: { colour: 'colour' } }
const uniqueEmail = { indexes: { email: { on: 'email', unique: true } } }
const [red, blue] = [{ colour: 'red' }, { colour: 'blue' }]
const withField = (field, values) =>
  Object.fromEntries(Object.entries(values).map(([key, value]) => [key, { [field]: value }]))

eachEngine('a record put as red and then as blue is found only as blue', async (t, db) => {
  const cars = await storeWith(db, 'cars', { a: red }, byColour)
  t.deepEqual(await cars.by('colour').get('red'), red)
  await cars.put('a', blue)
  t.is(await cars.by('colour').get('red'), undefined)
  t.deepEqual(await cars.by('colour').entries().toArray(), [['a', blue]])
})

eachEngine('editing a value that was read and putting it back removes its old entry', async (t, db) => {
  const cars = await storeWith(db, 'cars', { a: red }, byColour)
  const car = await cars.get('a')
  car.colour = 'blue'
  const stored = cars.put('a', car)
  car.colour = 'green'
  await stored
  const counts = ['red', 'blue', 'green'].map((eq) => cars.by('colour').count({ eq }))
  t.deepEqual(await Promise.all(counts), [0, 1, 0])
})

eachEngine('every way of writing keeps the index', async (t, db) => {
  const cars = await db.store('cars', { ...byColour, key: 'id' })
  const reds = async () => (await keysOf(cars.by('colour'), { eq: 'red' })).join('')
  await cars.insert({ id: 'a', ...red })
  await cars.save({ id: 'b', ...red })
  await cars.putMany([...'cdefghi'].map((id) => [id, red]))
  t.is(await reds(), 'abcdefghi')
  await cars.replace('a', blue)
  await cars.update('b', () => blue)
  await cars.delete('c')
  await cars.deleteMany(['d', 'e', 'missing'])
  await cars.clear({ gte: 'f', lte: 'g' })
  await cars.expire('h', HOUR)
  t.is(await reds(), 'hi')
  await cars.clear()
  t.is(await cars.by('colour').count(), 0)
  await cars.put('z', red)
  t.is(await reds(), 'z')
})

eachEngine('a record whose field is missing, null or no key is in no index', async (t, db) => {
  const unfit = [
    {},
    { colour: null },
    { colour: {} },
    { colour: NaN },
    { colour: new Map() },
    { colour: [] },
    7,
    null,
  ]
  const cars = await db.store('cars', byColour)
  await cars.putMany([...unfit.entries(), ['fit', red]])
  t.deepEqual(await keysOf(cars.by('colour')), ['fit'])
  t.is(await cars.count(), unfit.length + 1)
})

eachEngine('falsy values are indexed, and Dates sort last and in time order', async (t, db) => {
  const dates = [-1e12, -1, 0, 1, 1e12].map((time) => new Date(time))
  const ordered = [bytes(), bytes(0), '', 'a', 0n, -Infinity, 0, 1e12, false, true, ...dates]
  const things = await db.store('things', { indexes: { of: 'of' } })
  await things.putMany(ordered.map((of, place) => [-place - 1, { of }]))
  const index = things.by('of')
  t.deepEqual(
    await keysOf(index),
    times(ordered.length, (place) => -place - 1),
  )
  for (const [place, eq] of ordered.entries()) t.deepEqual(await keysOf(index, { eq }), [-place - 1])
  const recent = await index.values({ gte: new Date(0), lt: new Date(1e12) }).toArray()
  t.deepEqual(recent, [{ of: new Date(0) }, { of: new Date(1) }])
})

eachEngine('a field path follows fields, and nothing that every object inherits', async (t, db) => {
  const people = await storeWith(
    db,
    'people',
    { ada: { address: { city: 'Leeds' } }, bob: { address: null }, eve: { 'address.city': 'Leeds' } },
    { indexes: { city: 'address.city', inherited: 'constructor.name' } },
  )
  t.deepEqual(await keysOf(people.by('city')), ['ada', 'eve'])
  t.is(await people.by('inherited').count(), 0)
})

eachEngine('rows come by index value and then by key, within every kind of bound', async (t, db) => {
  const records = withField('word', { e: 'a', d: 'ab', b: 'ab', c: 'ab\0', a: 'b' })
  const index = (await storeWith(db, 'words', records, { indexes: { word: 'word' } })).by('word')
  for (const [range, expected] of [
    [{}, 'ebdca'],
    [{ eq: 'ab' }, 'bd'],
    [{ eq: 'aa' }, ''],
    [{ gt: 'ab' }, 'ca'],
    [{ gte: 'ab' }, 'bdca'],
    [{ lt: 'ab' }, 'e'],
    [{ lte: 'ab' }, 'ebd'],
    [{ prefix: 'ab' }, 'bdc'],
    [{ prefix: 'a', gt: 'a', lte: 'ab' }, 'bd'],
    [{ gt: 'b', lt: 'a' }, ''],
  ]) {
    const [keys, label] = [[...expected], JSON.stringify(range)]
    t.deepEqual(await keysOf(index, range), keys, label)
    t.deepEqual(await keysOf(index, { ...range, reverse: true }), keys.toReversed(), label)
    t.deepEqual(await keysOf(index, { ...range, limit: 2 }), keys.slice(0, 2), label)
    t.is(await index.count(range), keys.length, label)
  }
})

eachEngine('get gives the value of the first match', async (t, db) => {
  const cars = await storeWith(db, 'cars', { b: { ...red, n: 2 }, a: { ...red, n: 1 } }, byColour)
  t.deepEqual(await cars.by('colour').get('red'), { ...red, n: 1 })
  t.is(await cars.by('colour').get('re'), undefined)
})

eachEngine(
  'an index can be read synchronously',
  async (t, db) => {
    const cars = await storeWith(db, 'cars', { a: red, b: blue }, byColour)
    t.deepEqual(cars.by('colour').getSync('red'), red)
    t.is(cars.by('colour').getSync('green'), undefined)
    t.deepEqual([...cars.by('colour').keys()], ['b', 'a'])
    throws(t, 'INDEX_NOT_FOUND', () => cars.by('size').getSync(1))
  },
  { needs: ['sync'] },
)

eachEngine('a compound index sorts part by part and needs every part', async (t, db) => {
  const people = await storeWith(
    db,
    'people',
    {
      a: { last: 'Ng', first: 'Zoe' },
      b: { last: 'Ng', first: 'Al' },
      c: { last: 'Ngata', first: 'Al' },
      partial: { last: 'Ng' },
      nested: { last: 'Ng', first: ['Al'] },
    },
    { indexes: { name: { on: ['last', 'first'] } } },
  )
  const index = people.by('name')
  t.deepEqual(await keysOf(index), ['b', 'a', 'c'])
  t.deepEqual(await keysOf(index, { prefix: ['Ng'] }), ['b', 'a'])
  t.deepEqual(await keysOf(index, { gt: ['Ng', 'Al'], lte: ['Ngata', 'Al'] }), ['a', 'c'])
  t.deepEqual(await index.get(['Ng', 'Zoe']), { last: 'Ng', first: 'Zoe' })
  t.is(await index.get('Ng'), undefined)
})

eachEngine('an array in a plain index is one compound value, never confused with a key', async (t, db) => {
  const paths = await db.store('paths', { indexes: { path: { on: 'path', unique: true } } })
  await paths.put(['b', 'c'], { path: 'a' })
  await paths.put('c', { path: ['a', 'b'] })
  t.deepEqual(await keysOf(paths.by('path'), { eq: 'a' }), [['b', 'c']])
  t.deepEqual(await keysOf(paths.by('path'), { eq: ['a', 'b'] }), ['c'])
  t.deepEqual(await keysOf(paths.by('path'), { prefix: ['a'] }), ['c'])
})

eachEngine('a multi index holds each distinct element of an array or Set', async (t, db) => {
  const records = withField('tags', { a: ['y', 'x', 'y', null], b: new Set(['y', 'z']), c: 'x', d: [] })
  const posts = await storeWith(db, 'posts', records, { indexes: { tags: { on: 'tags', multi: true } } })
  t.deepEqual(await keysOf(posts.by('tags')), ['a', 'c', 'a', 'b', 'b'])
  t.is(await posts.by('tags').count(), 5)
  await posts.put('a', { tags: ['y', 'z'] })
  t.deepEqual(await keysOf(posts.by('tags'), { eq: 'x' }), ['c'])
  t.deepEqual(await keysOf(posts.by('tags'), { gte: 'y' }), ['a', 'b', 'a', 'b'])
})

eachEngine('a computed index follows its function, and one that throws refuses that write', async (t, db) => {
  const people = await db.store('people', { indexes: { domain: { on: ({ email }) => email.split('@')[1] } } })
  const writes = [{ email: 'a@x' }, {}, { email: 'local' }].map((value, key) => people.put(key, value))
  t.deepEqual(await Promise.all(writes.map(outcome)), ['ok', 'INVALID_VALUE', 'ok'])
  t.deepEqual(await keysOf(people), [0, 2])
  t.deepEqual(await keysOf(people.by('domain')), [0])
  const error = await rejects(t, 'INVALID_VALUE', () => people.put(3, {}))
  t.regex(error.message, /domain/)
  t.true(error.cause instanceof TypeError)
})

eachEngine('index values come from the value as it is stored', async (t, db) => {
  const at = new Date(0)
  const events = await storeWith(db, 'events', { a: { at } }, { codec: 'json', indexes: { at: 'at' } })
  t.deepEqual(await keysOf(events.by('at'), { eq: at.toJSON() }), ['a'])
  t.is(await events.by('at').count({ eq: at }), 0)

  const validate = ({ colour }) => ({ value: { colour: colour.toLowerCase() } })
  const schema = { '~standard': { version: 1, vendor: 'test', validate } }
  const cars = await storeWith(db, 'cars', { a: { colour: 'RED' } }, { ...byColour, schema })
  t.deepEqual(await cars.by('colour').get('red'), red)

  const hidden = Object.defineProperty({}, 'colour', { value: 'red', enumerable: false })
  t.is(await (await storeWith(db, 'vans', { a: hidden }, byColour)).by('colour').count(), 0)
})

eachEngine('an index value over the key limit refuses the write', async (t, db) => {
  const cars = await storeWith(db, 'cars', { a: red }, byColour)
  await rejects(t, 'KEY_TOO_LARGE', () => cars.put('a', { colour: 'x'.repeat(limits.keyBytes + 1) }))
  t.deepEqual(await cars.by('colour').entries().toArray(), [['a', red]])
  const long = 'x'.repeat(limits.keyBytes - 8)
  await cars.put(long, { colour: long })
  t.deepEqual(await keysOf(cars.by('colour'), { eq: long }), [long])
})

eachEngine('a duplicate in a unique index fails alone and names both keys', async (t, db) => {
  const people = await storeWith(db, 'people', { holder: { email: 'a@x' }, no: {}, none: {} }, uniqueEmail)
  const { message } = await rejects(t, 'UNIQUE_VIOLATION', () => people.put('rival', { email: 'a@x' }))
  for (const fact of ['holder', 'rival', 'email', 'a@x']) t.true(message.includes(fact), message)
  await people.put('holder', { email: 'a@x', edited: true })

  const racing = times(50, (key) => outcome(people.put(key, { email: `${key % 5}@y` })))
  t.is((await Promise.all(racing)).filter((result) => result === 'ok').length, 5)
  await rejects(t, 'UNIQUE_VIOLATION', () => people.putMany(['p', 'q'].map((key) => [key, { email: 'b@x' }])))
  t.is(await people.count(), 8)
})

eachEngine('a unique value is free again after an overwrite, a delete or a clear', async (t, db) => {
  const people = await storeWith(db, 'people', { 0: { email: 'a@x' } }, uniqueEmail)
  const releases = [
    () => people.put('0', {}),
    () => people.delete('1'),
    () => people.clear({ gte: '2' }),
    () => people.clear(),
  ]
  for (const [turn, release] of releases.entries()) {
    await Promise.all([release(), people.put(`${turn + 1}`, { email: 'a@x' })])
    t.deepEqual(await keysOf(people.by('email')), [`${turn + 1}`])
  }
})

eachEngine('a unique multi index lets no two records share an element', async (t, db) => {
  const indexes = { alias: { on: 'aliases', multi: true, unique: true } }
  const people = await storeWith(db, 'people', { a: { aliases: ['x', 'x', 'y'] } }, { indexes })
  await rejects(t, 'UNIQUE_VIOLATION', () => people.put('b', { aliases: ['z', 'y'] }))
  t.deepEqual(await keysOf(people.by('alias')), ['a', 'a'])
})

eachEngine('an expired record is at once out of lookups, counts and uniqueness', async (t, db) => {
  const people = await storeWith(db, 'people', withField('email', { cut: 'c', saved: 's' }), uniqueEmail)
  await people.put('brief', { email: 'b' }, { ttl: 20 })
  await people.expire('cut', 20)
  await db.transaction(async (tx) => {
    await people.in(tx).put('saved', { email: 's' }, { ttl: 20 })
    await people.in(tx).put('saved', { email: 's' })
  })
  await outlive(20)
  t.deepEqual(await keysOf(people.by('email')), ['saved'])
  t.is(await people.by('email').count(), 1)
  t.is(await people.by('email').get('b'), undefined)
  await people.putMany(Object.entries(withField('email', { heir: 'b', next: 'c' })))
  t.deepEqual(await keysOf(people.by('email')), ['heir', 'next', 'saved'])
})

eachEngine('an index on an under view shows only the records of that view', async (t, db) => {
  const cars = await db.store('cars', byColour)
  const [one, two] = [cars.under('fleet', 1), cars.under('fleet', 2)]
  await Promise.all([
    one.put('a', red),
    one.put('b', blue),
    two.put('c', { ...red, n: 2 }),
    two.put('d', red),
  ])
  await cars.put(['fleet', 2], red)
  t.deepEqual(await keysOf(one.by('colour')), ['b', 'a'])
  t.deepEqual(await keysOf(two.by('colour'), { limit: 1 }), ['c'])
  t.deepEqual(await two.by('colour').get('red'), { ...red, n: 2 })
  t.is(await two.by('colour').get('blue'), undefined)
  t.is(await two.by('colour').count({ eq: 'red' }), 2)
  t.is(await cars.by('colour').count({ eq: 'red' }), 4)
  t.deepEqual([cars.prefix, two.prefix, two.under('x').prefix], [[], ['fleet', 2], ['fleet', 2, 'x']])
  t.is(two.database, db)
})

eachEngine('an index scan reads one snapshot and obeys its signal', async (t, db) => {
  const cars = await db.store('cars', byColour)
  await cars.putMany(times(5000, (key) => [key, red]))
  await rejects(t, 'ABORTED', () => cars.by('colour').keys({ signal: AbortSignal.abort() }).toArray())
  const seen = []
  for await (const entry of cars.by('colour').entries({ eq: 'red' })) {
    if (seen.push(entry) === 1) await cars.putMany(times(5000, (key) => [key, blue]))
  }
  t.deepEqual(
    seen,
    times(5000, (key) => [key, red]),
  )
})

eachEngine('an unknown index or a bad range is an error when it is read', async (t, db) => {
  const cars = await db.store('cars', byColour)
  const unknown = cars.by('color')
  t.regex((await rejects(t, 'INDEX_NOT_FOUND', () => unknown.get('red'))).message, /color/)
  await rejects(t, 'INDEX_NOT_FOUND', () => unknown.count())
  await rejects(t, 'INDEX_NOT_FOUND', () => unknown.keys().toArray())
  for (const value of [undefined, null, {}, NaN, new Date(NaN)]) {
    await rejects(t, 'INVALID_KEY', () => cars.by('colour').get(value))
  }
  await rejects(t, 'INVALID_OPTION', () => cars.by('colour').count({ equals: 'red' }))
})

eachEngine('a bad index definition is refused and makes no store', async (t, db) => {
  const many = (count) => Object.fromEntries(times(count, (n) => [`i${n}`, `f${n}`]))
  for (const indexes of [
    { $mine: 'a' },
    { a: '' },
    { a: 7 },
    { a: {} },
    { a: { on: [] } },
    { a: { on: 'a', uniq: true } },
    { a: { on: 'a', version: -1 } },
    { a: { on: ['a', 'b'], multi: 'c' } },
    many(limits.indexes + 1),
  ]) {
    t.is(await outcome(db.store('cars', { indexes })), 'INVALID_OPTION', JSON.stringify(indexes))
  }
  t.deepEqual(await db.storeNames(), [])
  const cars = await storeWith(db, 'cars', { a: { f63: 1 } }, { indexes: many(limits.indexes) })
  t.deepEqual(await keysOf(cars.by('i63')), ['a'])
  await rejects(t, 'INVALID_OPTION', () => db.store('cars', byColour))
})

eachEngine('records scans whole entries, and a write can name the moment it expires', async (t, db) => {
  const cars = await storeWith(db, 'cars', { a: red }, byColour)
  const expiresAt = Date.now() + HOUR
  await cars.put('b', blue, { expiresAt })
  await cars.putMany([['c', blue]], { expiresAt })
  await cars.put('past', red, { expiresAt: Date.now() - HOUR })
  const records = await cars.records().toArray()
  t.deepEqual(records, await Promise.all(['a', 'b', 'c'].map((key) => cars.getEntry(key))))
  t.deepEqual(
    records.map((record) => record.expiresAt),
    [undefined, expiresAt, expiresAt],
  )
  t.deepEqual(await cars.records({ reverse: true, limit: 1 }).toArray(), [records[2]])
  t.deepEqual(await keysOf(cars.by('colour')), ['b', 'c', 'a'])
  t.is((await cars.getEntry(await cars.insert(red, { expiresAt }))).expiresAt, expiresAt)
  await rejects(t, 'INVALID_OPTION', () => cars.put('d', red, { expiresAt, ttl: HOUR }))
  await rejects(t, 'INVALID_OPTION', () => cars.put('d', red, { expiresAt: NaN }))
})

test('encodeKey gives bytes in key order, and decodeKey turns them back', (t) => {
  const keys = [bytes(0), '', 'a', ['a', 'b'], ['a', 1], 'a\0', -1n, -1.5, 0, 10, false, true]
  const encoded = keys.map((key) => encodeKey(key))
  t.deepEqual(encoded.toSorted(Buffer.compare), encoded)
  t.deepEqual(plain(encoded.map((key) => decodeKey(key))), keys)
  for (const key of [NaN, [], null, new Date(0)]) throws(t, 'INVALID_KEY', () => encodeKey(key))
  for (const junk of [bytes(), bytes(0xfe), encodeKey(1.5).subarray(0, 4), 'text']) {
    throws(t, 'INVALID_KEY', () => decodeKey(junk))
  }
})
