// Indexes that need no function: those that fold case, and compound ones with a list as one part.
import { Readable, Writable } from 'node:stream'
import test from 'ava'
import { restore } from 'cairnkv'
import { foldCase } from '../dist/src/db/indexes/fold.js'
import { keysOf, outcome, rejects, storeWith, times } from './support/checks.mjs'
import { cli, on } from './support/cli.mjs'
import { assertSound, eachEngine, openForTest } from './support/modes.mjs'

const durable = { needs: ['durable'] }
const folded = { indexes: { name: { on: 'name', fold: 'case' } } }
const named = (names) => Object.fromEntries(names.map((name) => [name, { name }]))

test('folding is full, canonical, and changes nothing the second time', (t) => {
  for (const same of [
    ['Straße', 'STRASSE', 'STRAẞE', 'strasse'],
    ['ΟΔΟΣ', 'οδος', 'οδοσ'],
    ['É', 'E\u0301', 'e\u0301', 'é'],
    ['\u212a', 'K', 'k'],
    ['ﬁn', 'FIN', 'fin'],
    ['ᾈ', 'α\u0345\u0313', 'ἀι'],
    ['İ', 'i\u0307'],
    ['\u{10400}', '\u{10428}'],
  ]) {
    t.deepEqual(same.map(foldCase), Array(same.length).fill(same.at(-1)))
  }
  t.deepEqual(['ı', 'Ａ', '\ud800A'].map(foldCase), ['ı', 'ａ', '\ud800A'])
  const once = times(0x1f000, (code) => foldCase(String.fromCodePoint(code)))
  t.deepEqual(
    once.filter((text) => foldCase(text) !== text),
    [],
  )
})

eachEngine('a folded index folds values, bounds and prefixes, and only strings', async (t, db) => {
  const people = await storeWith(db, 'people', named(['Zoë', 'STRASSE', 'Straße', 'ada', 'Bob']), folded)
  await people.putMany([
    ['bytes', { name: Buffer.from('A') }],
    ['half', { name: '\ud800' }],
  ])
  const by = people.by('name')
  t.deepEqual(await by.get('ZOE\u0308'), { name: 'Zoë' })
  t.deepEqual(await keysOf(by, { eq: 'straße' }), ['STRASSE', 'Straße'])
  t.deepEqual(await keysOf(by, { gt: 'ADA', lte: 'STRAẞE' }), ['Bob', 'STRASSE', 'Straße'])
  t.is(await by.count({ prefix: 'Straß' }), 2)
  t.deepEqual([await by.count({ eq: Buffer.from('A') }), await by.count({ eq: Buffer.from('a') })], [1, 0])
  t.is(await by.count(), 6)
  t.like(await people.indexes(), [{ fold: 'case' }])
  await rejects(t, 'INVALID_KEY', () => by.get('\ud800'))
  await rejects(t, 'KEY_TOO_LARGE', () => people.put('long', { name: 'É'.repeat(100_000) }))
  await rejects(t, 'INDEX_MISMATCH', () => db.store('people', { indexes: { name: 'name' } }))
  await rejects(t, 'INVALID_OPTION', () => db.store('other', { indexes: { a: { on: 'a', fold: true } } }))
})

eachEngine(
  'a handle that was open before a folded index was added keeps it, and folds its lookups',
  async (t, db, { target }) => {
    const early = await (await openForTest(t, target)).store('users')
    const email = { on: ['tenant', 'email'], unique: true, fold: 'case' }
    await storeWith(db, 'users', { a: { tenant: 'Acme', email: 'Ada@X' } }, { indexes: { email } })
    t.deepEqual(await keysOf(early.by('email'), { prefix: ['ACME'] }), ['a'])
    t.is(await outcome(early.put('b', { tenant: 'acme', email: 'ADA@x' })), 'UNIQUE_VIOLATION')
  },
  durable,
)

eachEngine('a compound multi index has an entry for each element of its list', async (t, db) => {
  const indexes = {
    any: { on: ['tenant', 'tags'], multi: true },
    tags: { on: ['tags', 'tenant'], multi: 'tags', fold: 'case' },
  }
  const records = {
    a: { tenant: 't', tags: ['x', 'X', 'y', 'x', null] },
    b: { tenant: 't', tags: new Set(['y']) },
    c: { tenant: 'u', tags: 'x' },
    d: { tenant: 't', tags: [] },
    e: { tenant: ['t', 'u'], tags: 'z' },
  }
  const posts = await storeWith(db, 'posts', records, { indexes })
  t.deepEqual(await keysOf(posts.by('any'), { prefix: ['t'] }), ['a', 'a', 'a', 'b', 'e'])
  t.deepEqual(await keysOf(posts.by('tags')), ['a', 'c', 'a', 'b'])
  const error = await rejects(t, 'INVALID_VALUE', () => posts.put('f', { tenant: ['t'], tags: ['x'] }))
  t.like(error, { index: 'any', key: 'f' })
  await posts.put('a', { tenant: 't', tags: ['z'] })
  t.deepEqual(await keysOf(posts.by('any'), { eq: ['t', 'z'] }), ['a', 'e'])
  t.like(await posts.indexes(), [{ multi: true }, { multi: true, multiPart: 'tags' }])
})

eachEngine('a query gives the plain answer through folded and compound multi indexes', async (t, db) => {
  const words = ['a', 'A', 'b', 'B', 'ß', 'ss', 'Z', 3]
  const records = times(192, (n) => [
    n,
    { word: words[n % 8], size: n % 3, tags: n % 5 ? [words[n % 7], words[n % 6]] : words[n % 4] },
  ])
  const plain = await db.store('plain')
  await plain.putMany(records)
  const many = [...times(1100, (n) => `W${n}`), 'ß', 'A']
  const cases = [
    [{ on: 'word', fold: 'case' }, true, (q) => q.where('word', '==', 'A')],
    [
      { on: 'word', fold: 'case' },
      true,
      (q) => q.where('word', 'in', ['a', 'A', 'B', 'ß']).sort('word').limit(60),
    ],
    [{ on: 'word', fold: 'case' }, true, (q) => q.where('word', '>', 1)],
    [{ on: 'word', fold: 'case' }, false, (q) => q.where('word', '<', 'a')],
    [{ on: 'word', fold: 'case' }, false, (q) => q.where('word', 'startsWith', 's')],
    [
      { on: ['word', 'size'], fold: 'case' },
      true,
      (q) => q.where('word', '==', 'ss').where('size', '>', 0).sort('size').limit(9),
    ],
    [
      { on: ['size', 'word'], fold: 'case' },
      false,
      (q) => q.where('size', 'in', [0, 1]).where('word', 'in', many),
    ],
    [
      { on: ['size', 'tags'], multi: true },
      true,
      (q) => q.where('size', '==', 1).where('tags', 'contains', 'a'),
    ],
    [{ on: ['size', 'tags'], multi: true }, true, (q) => q.where('size', '==', 1).where('tags', '>=', 'A')],
    [
      { on: ['size', 'tags'], multi: true },
      false,
      (q) => q.where('size', '>', 0).where('tags', 'contains', 'a'),
    ],
    [
      { on: ['tags', 'size'], multi: 'tags', fold: 'case' },
      true,
      (q) => q.where('tags', 'contains', 'B').where('size', '>=', 0).sort('size').limit(20),
    ],
  ]
  for (const [at, [index, isUsed, ask]] of cases.entries()) {
    const store = await db.store(`indexed ${at}`, { indexes: { index } })
    await store.putMany(records)
    const rows = async (from) => {
      const found = await ask(from.query()).toArray()
      return String(ask).includes('sort') ? found : found.toSorted(([a], [b]) => a - b)
    }
    const expected = await rows(plain)
    t.not(expected.length, 0, String(ask))
    t.deepEqual(await rows(store), expected, String(ask))
    t.is(await ask(store.query()).count(), expected.length, String(ask))
    t.is((await ask(store.query()).explain()).index, isUsed ? 'index' : undefined, String(ask))
  }
})

eachEngine('verify finds a folded index that does not hold what its records give', async (t, db) => {
  const codec = (change) => ({
    name: 'text',
    encode: ({ name }) => Buffer.from(name),
    decode: (bytes) => ({ name: change(Buffer.from(bytes).toString()) }),
  })
  await storeWith(db, 'people', named(['Ada']), { ...folded, codec: codec((name) => name) })
  await db.store('people', { codec: codec((name) => `${name}!`) })
  t.regex((await db.verify()).problems.join(), /index "name" of "people".*fields.*key "Ada"/)
  await db.store('people', { codec: codec((name) => name.toUpperCase()) })
  await assertSound(db)
})

eachEngine(
  'the command line keeps every index that is not unique and computed, and a dump carries them all',
  async (t, db, { target, reopen }) => {
    const indexes = {
      ...folded.indexes,
      tags: { on: ['name', 'tags'], multi: 'tags' },
      size: ({ name }) => name.length,
    }
    await storeWith(db, 'people', named(['Ada']), { indexes })
    await db.close()
    t.like(await cli(['put', ...on(target, 'people', 'eve', '{"name":"ÈVE","tags":[1,2]}')]), {
      code: 0,
      err: '',
    })
    const chunks = []
    await (await reopen()).dump(new Writable({ write: (chunk, _, done) => (chunks.push(chunk), done()) }))
    const copy = await restore(Readable.from(chunks), { engine: 'memory' })
    t.teardown(() => copy.close())
    const people = await copy.store('people')
    t.deepEqual(await keysOf(people.by('name'), { eq: 'ève' }), ['eve'])
    t.is(await people.by('tags').count({ prefix: ['ÈVE'] }), 2)
    await rejects(t, 'INDEX_NOT_READY', () => people.by('size').count())
    await copy.store('people', { indexes })
    t.deepEqual(await keysOf(people.by('size'), { eq: 3 }), ['Ada', 'eve'])
    await assertSound(copy)
  },
  durable,
)
