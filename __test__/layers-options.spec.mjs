// The layers refuse a selector that is missing, and lose no option that they accept.
import { CairnLevel } from 'cairnkv/level'
import { KeyvCairn } from 'cairnkv/keyv'
import { lru } from 'cairnkv/lru'
import { deleteDeep, relation } from 'cairnkv/relation'
import { cairnDriver } from 'cairnkv/unstorage'
import { contents, HOUR, rejects, storeWith, throws } from './support/checks.mjs'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

const memory = (t) => openForTest(t, { engine: 'memory' })

/** The options as a class instance has them: getters on the prototype. */
function asGetters(options) {
  const getters = Object.entries(options).map(([name, value]) => [name, { get: () => value }])
  return Object.create(Object.defineProperties({}, Object.fromEntries(getters)))
}

eachEngine(
  'a missing key or operand is refused, and never stands for every edge or record',
  async (t, db) => {
    const users = await storeWith(db, 'users', { a: { n: 1 }, b: { n: 2 } })
    const knows = await relation(db, 'knows', { from: users, to: users, indexes: { since: 'since' } })
    await knows.add('a', 'b', { since: 1 })
    for (const call of [
      'removeFrom',
      'removeTo',
      'targets',
      'sources',
      'targetRecords',
      'countFrom',
      'countTo',
    ])
      await rejects(t, 'INVALID_KEY', () => knows[call](undefined))
    for (const call of ['outgoing', 'incoming', 'walk'])
      throws(t, 'INVALID_KEY', () => knows[call](undefined))
    await rejects(t, 'INVALID_KEY', () => knows.remove('a', undefined))
    await rejects(t, 'INVALID_KEY', () => knows.removeMany([{ from: 'a' }]))
    await rejects(t, 'INVALID_KEY', () => deleteDeep(users, undefined))
    await rejects(t, 'INVALID_OPTION', () => knows.replace('a', undefined))
    await rejects(t, 'INVALID_OPTION', () => knows.removeAll(undefined))
    throws(t, 'INVALID_OPTION', () => users.query().where('n', '==', undefined))
    throws(t, 'INVALID_OPTION', () => users.query().where('n', 'in', [undefined]))
    t.deepEqual([await knows.count(), await users.count()], [1, 2])
  },
)

inMode('memory', 'a relation follows options that are getters and methods', async (t) => {
  const db = await memory(t)
  const users = await storeWith(db, 'users', { a: 1, b: 2, c: 3 })
  await (await relation(db, 'knows', asGetters({ from: users, to: users }))).add('a', 'b', { tag: 'x' })
  class Options {
    #built = []
    get indexes() {
      return { tag: asGetters({ on: 'tag', unique: true }) }
    }
    onProgress({ index }) {
      this.#built.push(index)
    }
    built() {
      return this.#built
    }
  }
  const options = new Options()
  const knows = await relation(db, 'knows', options)
  t.deepEqual(options.built(), ['tag'])
  await rejects(t, 'NOT_FOUND', () => knows.add('a', 'nobody'))
  await rejects(t, 'UNIQUE_VIOLATION', () => knows.add('a', 'c', { tag: 'x' }))

  await knows.add('b', 'c', undefined, asGetters({ ttl: HOUR }))
  const stored = await (await db.edges('knows')).records().toArray()
  t.deepEqual(
    stored.map(({ expiresAt }) => expiresAt !== undefined),
    [false, true],
  )

  const last = asGetters({ reverse: true, limit: 1 })
  t.like(await knows.edges(last).toArray(), { length: 1, 0: { from: 'b' } })
  t.deepEqual(await knows.sourceKeys(last).toArray(), ['b'])
  t.deepEqual(await knows.groups(last).toArray(), [['b', ['c']]])
  t.is((await knows.walk('a', asGetters({ depth: 1 })).toArray()).length, 1)
  throws(t, 'INVALID_OPTION', () => knows.edges(asGetters({ limit: -1 })))

  const stop = new AbortController()
  const watcher = knows.watch(asGetters({ signal: stop.signal }))
  stop.abort()
  await rejects(t, 'ABORTED', () => watcher.next())
})

inMode('memory', 'a cache calls sizeOf as a method of its options', async (t) => {
  class Options {
    #each = 100
    maxBytes = 1000
    sizeOf() {
      return this.#each
    }
  }
  const cache = lru(new Options())
  await cache.put('a', 1)
  t.true(cache.bytes > 100)
})

inMode(
  'memory',
  'the adapters follow options that are getters, and skip those that are undefined',
  async (t) => {
    const db = await memory(t)
    const level = new CairnLevel(db, asGetters({ store: 'own', valueEncoding: 'json' }))
    await level.put('a', { n: 1 })
    t.deepEqual(await level.get('a'), { n: 1 })
    await level.clear()
    t.deepEqual(await level.keys().all(), [])
    await level.close()

    const driver = cairnDriver({ db })
    await driver.setItems([{ key: 'a', value: '1', options: { ttl: undefined } }], asGetters({ ttl: 3600 }))
    t.true((await driver.getMeta('a')).ttl > 0)
    await driver.dispose()
  },
)

inMode('btree', 'Keyv opens its database with options that are getters', async (t) => {
  const path = temporaryDirectory(t)
  const made = await openForTest(t, path)
  await made.store('keyv')
  await made.close()
  const options = asGetters({ openOptions: asGetters({ readOnly: true }) })
  const keyv = new KeyvCairn(path, options)
  await rejects(t, 'READ_ONLY', () => keyv.set('a', 'b'))
  await keyv.disconnect()
})

inMode('btree', 'Level follows openOptions that are getters', async (t) => {
  const path = temporaryDirectory(t)
  const made = await openForTest(t, path)
  await made.store('level', { codec: 'bytes' })
  await made.close()
  const level = new CairnLevel(path, { openOptions: asGetters({ readOnly: true }) })
  await rejects(t, 'READ_ONLY', () => level.put('a', 'b'))
  await level.close()
})

inMode('memory', 'Keyv and unstorage refuse a store whose codec would change their values', async (t) => {
  const db = await memory(t)
  const books = await storeWith(db, 'books', { a: 1 }, { codec: 'json' })
  await rejects(t, 'CODEC_MISMATCH', () => new KeyvCairn(db, { store: 'books' }).set('a', 2))
  await rejects(t, 'CODEC_MISMATCH', () => cairnDriver({ db, store: 'books' }).clear())
  t.deepEqual(await contents(books), { a: 1 })
})

eachEngine('a relation of strings or bytes opens again without its codec', async (t, db) => {
  for (const [codec, payload] of [
    ['string', 'x'],
    ['bytes', Uint8Array.of(1)],
  ]) {
    await (await relation(db, codec, { codec })).add('a', 'b', payload)
    const again = await relation(db, codec)
    await again.add('a', 'c')
    t.deepEqual(
      (await again.edges().toArray()).map((edge) => edge.payload),
      [payload, undefined],
    )
  }
})
