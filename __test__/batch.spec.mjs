import { contents, HOUR, keysOf, rejects, storeWith, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const put = (key, value, more) => ({ type: 'put', key, value, ...more })
const remove = (key) => ({ type: 'delete', key })

eachEngine('a batch applies its puts and deletes in order, in one commit', async (t, db) => {
  const notes = await storeWith(db, 'notes', { a: 0, b: 0 }, { ttl: HOUR })
  const operations = [
    remove('a'),
    put('a', 1),
    put('b', 1),
    remove('b'),
    put('c', 1, { ttl: null }),
    remove('d'),
  ]
  t.is(await notes.batch(operations), undefined)
  const [a, c, ...rest] = await notes.records().toArray()
  t.deepEqual([a.key, a.value, c.key, rest], ['a', 1, 'c', []])
  t.is(a.version, c.version)
  t.deepEqual([a.expiresAt > Date.now(), c.expiresAt], [true, undefined])
})

eachEngine('a batch that is refused changes nothing', async (t, db) => {
  const users = await storeWith(
    db,
    'users',
    { a: { n: 1 }, b: { n: 2 } },
    { indexes: { n: { on: 'n', unique: true } } },
  )
  for (const [code, bad] of [
    ['UNIQUE_VIOLATION', put('c', { n: 2 })],
    ['INVALID_VALUE', put('c', undefined)],
    ['INVALID_KEY', remove(undefined)],
    ['INVALID_OPTION', { type: 'del', key: 'b' }],
    ['INVALID_OPTION', { ...remove('b'), value: 1 }],
    ['INVALID_OPTION', put('c', {}, { ifVersion: 1 })],
    ['INVALID_OPTION', null],
  ]) {
    await rejects(t, code, () => users.batch([remove('a'), bad]))
  }
  t.deepEqual(await keysOf(users), ['a', 'b'])
})

eachEngine('a batch keeps its place in call order, also while it awaits a schema', async (t, db) => {
  const schema = { '~standard': { validate: async (value) => ({ value: `${value}!` }) } }
  const [checked, plain] = [await db.store('notes', { schema }), await db.store('notes')]
  await Promise.all([
    plain.putMany(times(3, (key) => [key, 'first'])),
    checked.batch([remove(0), put(1, 'batch'), remove(2), put(3, 'batch')]),
    plain.put(2, 'last'),
    plain.delete(3),
  ])
  t.deepEqual(await contents(plain), { 1: 'batch!', 2: 'last' })
})

eachEngine('a batch that starts with a delete fires its triggers and keeps a new index', async (t, db) => {
  const notes = await storeWith(db, 'notes', { a: { n: 1 }, b: { n: 2 } })
  await db.store('notes', { indexes: { n: 'n' } })
  await notes.batch([remove('a'), put('c', { n: 0 })])
  const inserted = []
  notes.after('insert', ({ key }) => inserted.push(key))
  await notes.batch([remove('b'), put('d', { n: -1 })])
  await db.transaction((tx) => notes.in(tx).batch([remove('d'), put('d', { n: 5 })]))
  t.deepEqual(
    [inserted, await keysOf(notes.by('n'))],
    [
      ['d', 'd'],
      ['c', 'd'],
    ],
  )
})

eachEngine('a close waits for the reads that were accepted', async (t, db) => {
  const notes = await storeWith(db, 'notes', { a: 1 })
  const counts = Promise.all(times(200, () => notes.count({ gte: 'a' })))
  await db.close()
  t.deepEqual(await counts, Array(200).fill(1))
})
