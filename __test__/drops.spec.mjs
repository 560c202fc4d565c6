// Code that still declares a store or an index that another handle has dropped.
import { join } from 'node:path'
import { restore } from 'cairnkv'
import { rejects, storeWith, times } from './support/checks.mjs'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

const INDEXED = { indexes: { user: 'user' } }
const DURABLE = { needs: ['durable'] }

/** Opens the database again, and gathers what it reports. */
async function listening(reopen, options) {
  const warnings = []
  const onError = ({ code, store, index }) => void warnings.push([code, store, index])
  return [await reopen({ onError, ...options }), warnings]
}

async function dropOneOfEach(db) {
  await (await storeWith(db, 'orders', { k: { user: 'ann' } }, INDEXED)).dropIndex('user')
  await Promise.all([db.store('carts'), db.counters('hits'), db.store('old')])
  await db.renameStore('old', 'new')
  await Promise.all([db.dropStore('carts'), db.dropStore('hits'), db.dropAlias('old')])
}

const opens = [
  (db) => db.store('orders', INDEXED),
  (db) => db.store('carts'),
  (db) => db.counters('hits'),
  (db) => db.store('old'),
]
const DROPS = [
  ['INDEX_DROPPED', 'orders', 'user'],
  ['STORE_DROPPED', 'carts', undefined],
  ['STORE_DROPPED', 'hits', undefined],
  ['STORE_DROPPED', 'old', undefined],
]

eachEngine(
  'what another handle dropped is made again, with one warning',
  async (t, first, { reopen }) => {
    await dropOneOfEach(first)
    const [db, warnings] = await listening(reopen)
    await db.store('orders')
    await db.dropStore('never there')
    for (const open of [...opens, ...opens]) await open(db)
    t.deepEqual(warnings, DROPS)
    t.deepEqual(await (await db.store('orders')).by('user').keys().toArray(), ['k'])
    t.deepEqual(await db.storeNames(), ['carts', 'new', 'old', 'orders'])
  },
  DURABLE,
)

eachEngine(
  'strict refuses to make it again, until the drop is forgotten',
  async (t, first, { reopen }) => {
    await dropOneOfEach(first)
    const [db, warnings] = await listening(reopen, { strict: true })
    const before = await db.describe()
    for (const [at, [code, store, index]] of DROPS.entries()) {
      t.like(await rejects(t, code, () => opens[at](db)), { store, index })
      await rejects(t, code, () => db.transaction(opens[at]))
    }
    t.deepEqual(await db.describe(), before)
    for (const [at, [, store, index]] of DROPS.entries()) {
      await db.forgetDrop(store, index)
      await opens[at](db)
    }
    t.deepEqual(warnings, [])
  },
  DURABLE,
)

eachEngine(
  'a handle makes again what it dropped itself, even under strict',
  async (t, db) => {
    await dropOneOfEach(db)
    for (const open of opens) await t.notThrowsAsync(open(db))
  },
  { options: { strict: true } },
)

eachEngine(
  'a transaction warns only once it has committed',
  async (t, first, { reopen }) => {
    await dropOneOfEach(first)
    const [db, warnings] = await listening(reopen)
    for (const end of ['discard', 'commit']) {
      const tx = await db.begin()
      for (const open of opens) await open(tx)
      t.deepEqual(warnings, [])
      await tx[end]()
    }
    t.deepEqual(warnings, DROPS)
  },
  DURABLE,
)

eachEngine(
  'an index that another handle drops during its build is not built again without a word',
  async (t, other, { target }) => {
    const orders = await other.store('orders')
    await orders.putMany(times(3000, (n) => [n, { user: n }]))
    const db = await openForTest(t, { ...target, strict: true })
    let dropped
    const onProgress = () => void (dropped ??= orders.dropIndex('user'))
    await rejects(t, 'INDEX_DROPPED', () => db.store('orders', { ...INDEXED, onProgress }))
    t.true(await dropped)
  },
  { needs: ['onDisk'] },
)

eachEngine('drops are remembered through a dump, and through a rename of the store', async (t, db) => {
  await dropOneOfEach(db)
  await db.renameStore('orders', 'purchases')
  const [file, path] = ['dump', 'restored'].map((name) => join(temporaryDirectory(t), name))
  await db.dump(file)
  await (await restore(file, path)).close()
  const restored = await openForTest(t, path, { strict: true })
  for (const [at, [code]] of DROPS.entries()) await rejects(t, code, () => opens[at](restored))
})

inMode(
  'btree',
  'temporary stores and indexes do not grow the catalog, or push out a dropped alias',
  async (t) => {
    const path = temporaryDirectory(t)
    const db = await openForTest(t, path, { durability: 'relaxed' })
    await dropOneOfEach(db)
    const sizes = []
    for (const round of [1, 2]) {
      await Promise.all(
        times(2500, (n) => db.store(`t${round}${1000 + n}`).then(({ name }) => db.dropStore(name))),
      )
      for (const name of times(40, (n) => `i${round}${10 + n}`))
        await (await db.store('new', { indexes: { [name]: 'x' } })).dropIndex(name)
      let bytes = 0
      await db.dump({
        write(chunk, written) {
          bytes += chunk.length
          written()
        },
      })
      sizes.push(bytes)
    }
    t.true(sizes[1] < sizes[0] * 1.02, `${sizes}`)
    const other = await openForTest(t, path, { strict: true })
    await rejects(t, 'STORE_DROPPED', () => other.store('old'))
    await rejects(t, 'STORE_DROPPED', () => other.store('t23499'))
  },
)
