import { createRequire } from 'node:module'
import { keysOf, storeWith } from './support/checks.mjs'
import { assertSound, eachEngine } from './support/modes.mjs'

const require = createRequire(import.meta.url)
const provinces = {
  flat: { 'Infant.Mortality': 22 },
  nested: { Infant: { Mortality: 21 } },
  both: { 'Infant.Mortality': 30, Infant: { Mortality: 10 } },
  beside: { 'Infant.Mortality': 23, Infant: { Weight: 3 } },
}
const path = 'Infant.Mortality'
const above20 = (store) => store.query().where(path, '>', 20).sort(path)
const found = ['nested', 'flat', 'beside'].map((key) => [key, provinces[key]])

eachEngine('a path reaches a field whose name has dots, and the nested one wins', async (t, db) => {
  const store = await storeWith(db, 'provinces', provinces)
  t.deepEqual(await above20(store).toArray(), found)
  await db.store('provinces', { indexes: { rate: path } })
  t.deepEqual(await keysOf(store.by('rate')), ['both', 'nested', 'flat', 'beside'])
  t.is((await above20(store).explain()).index, 'rate')
  t.deepEqual(await above20(store).toArray(), found)
})

eachEngine('a name with dots may stand anywhere in a path', async (t, db) => {
  const records = {
    a: { 'a.b': { c: 1 } },
    b: { a: { 'b.c': 1 } },
    c: { a: { b: {} }, 'a.b.c': 1 },
    d: { a: 1 },
  }
  const store = await storeWith(db, 'deep', records, { indexes: { pair: { on: ['a.b.c', 'a.b.c'] } } })
  t.is(await store.query().where('a.b.c', '==', 1).count(), 3)
  t.deepEqual(await keysOf(store.by('pair')), ['a', 'b', 'c'])
})

eachEngine('a path reaches the getters of what a custom codec gives', async (t, db) => {
  class Name {
    #text
    constructor(text) {
      this.#text = text
    }
    get text() {
      return this.#text
    }
  }
  const codec = {
    name: 'name',
    encode: ({ text }) => Buffer.from(text),
    decode: (bytes) => new Name(`${Buffer.from(bytes)}`),
  }
  const names = await storeWith(db, 'names', { a: new Name('Ada') }, { codec })
  t.is(await names.query().where('text', '==', 'Ada').count(), 1)
  await db.store('names', { codec, indexes: { text: 'text' } })
  t.deepEqual(await keysOf(names.by('text')), ['a'])
})

/** Opens the store as the first release did, whose indexes do not reach such fields. */
async function withOlderIndex(db, options) {
  const declared = require('../dist/src/db/indexes/declared.js')
  const { declareIndexes } = declared
  declared.declareIndexes = (...given) =>
    declareIndexes(...given).map((index) => ({
      ...index,
      definition: { ...index.definition, allFields: undefined },
    }))
  const opening = db.store('provinces', options)
  declared.declareIndexes = declareIndexes
  return opening
}

eachEngine('an older index serves no query until an open that declares it has rebuilt it', async (t, db) => {
  const options = { indexes: { rate: path } }
  const store = await withOlderIndex(db, options)
  await store.putMany(Object.entries(provinces))
  await assertSound(db)
  t.deepEqual(await keysOf(store.by('rate')), ['both', 'nested'])
  t.is((await above20(store).explain()).index, undefined)
  t.deepEqual(await above20(store).toArray(), found)
  await db.store('provinces', options)
  t.is((await above20(store).explain()).index, 'rate')
  t.deepEqual(await above20(store).toArray(), found)
})

const reported = []
eachEngine(
  'an older unique index that cannot be rebuilt still opens, and says why',
  async (t, db) => {
    const options = { indexes: { rate: { on: path, unique: true } } }
    const twins = [
      ['a', provinces.flat],
      ['b', provinces.flat],
      ['c', provinces.nested],
    ]
    await (await withOlderIndex(db, options)).putMany(twins)
    const store = await db.store('provinces', options)
    t.like(reported.splice(0), [{ code: 'UNIQUE_VIOLATION', index: 'rate' }])
    t.deepEqual(await keysOf(store.by('rate')), ['c'])
    t.is(await above20(store).count(), 3)
  },
  { options: { onError: (error) => reported.push(error) } },
)
