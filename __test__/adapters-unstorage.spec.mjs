import { createRequire } from 'node:module'
import test from 'ava'
import { destroy } from 'cairnkv'
import cairnDriver from 'cairnkv/unstorage'
import { createStorage } from 'unstorage'
import { until } from './support/checks.mjs'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

function storageOn(t, options) {
  const storage = createStorage({ driver: cairnDriver(options) })
  t.teardown(() => storage.dispose())
  return storage
}

test('import and require both give the function', (t) => {
  t.is(typeof cairnDriver, 'function')
  t.is(createRequire(import.meta.url)('cairnkv/unstorage'), cairnDriver)
})

eachEngine('unstorage keeps plain, raw and bulk items, and leaves a given database open', async (t, db) => {
  const storage = storageOn(t, { db })
  await storage.setItem('a/1', { n: 1 })
  await storage.setItemRaw('a/raw', Buffer.of(0, 255))
  await storage.setItemRaw('text', Buffer.from('{"é":1}'))
  await storage.setItems([
    { key: 'ab', value: '' },
    { key: 'b', value: 0, options: { ttl: 3600 } },
  ])
  t.deepEqual(await storage.getItemRaw('a:raw'), Buffer.of(0, 255))
  t.deepEqual(
    (await storage.getItems(['a:1', 'ab', 'b', 'text', 'none'])).map(({ value }) => value),
    [{ n: 1 }, '', 0, { é: 1 }, null],
  )
  t.deepEqual(
    [await storage.getItem('none'), await storage.getItemRaw('none'), await storage.hasItem('none')],
    [null, null, false],
  )
  t.deepEqual(await storage.getKeys('a'), ['a:1', 'a:raw'])
  await storage.removeItem('text')
  t.deepEqual(await storage.getKeys('', { maxDepth: 0 }), ['ab', 'b'])
  await storage.clear()
  await storage.dispose()
  t.is(await (await db.store('unstorage')).count(), 0)
})

test('an item lives for its own ttl in seconds, or that of its batch or driver', async (t) => {
  const storage = storageOn(t, { db: await openForTest(t, { engine: 'memory' }), ttl: 1000 })
  await storage.setItem('default', 1)
  await storage.setItem('endless', 1, { ttl: 0 })
  await storage.setItemRaw('raw', Buffer.of(1), { ttl: 2000 })
  await storage.setItems(
    [
      { key: 'common', value: 1 },
      { key: 'own', value: 1, options: { ttl: 4000 } },
    ],
    { ttl: 3000 },
  )
  const lives = await Promise.all(['default', 'raw', 'common', 'own'].map((key) => storage.getMeta(key)))
  t.deepEqual(
    lives.map(({ ttl }) => Math.round(ttl / 1000)),
    [1, 2, 3, 4],
  )
  t.is((await storage.getMeta('endless')).ttl, undefined)
  await t.throwsAsync(storage.setItem('a', 1, { ttl: -1 }), { code: 'INVALID_OPTION' })
})

test('a watcher hears of updates, removals, clears and expiry by any writer, even after it throws', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  const [heard, errors, oops] = [[], [], new Error('oops')]
  const storage = storageOn(t, { db, onError: (error) => errors.push(error) })
  const other = storageOn(t, { db })
  const unwatch = await storage.watch((...event) => {
    if (heard.push(event.join(' ')) === 1) throw oops
  })
  await other.setItem('a', 1)
  await other.removeItem('a')
  await other.setItem('b', 1)
  await other.clear()
  await other.setItem('c', 1, { ttl: 0.05 })
  await until('the expiry is heard', () => heard.length === 6)
  await unwatch()
  await other.setItem('d', 1)
  await storage.dispose()
  t.deepEqual(heard, ['update a', 'remove a', 'update b', 'remove b', 'update c', 'remove c'])
  t.deepEqual(errors, [oops])
})

inMode('btree', 'unstorage keeps items at a path, and dispose closes it while it is watched', async (t) => {
  const path = temporaryDirectory(t)
  const first = storageOn(t, { path })
  await first.watch(() => {})
  await Promise.all([first.setItem('a', 1), first.dispose()])
  const second = storageOn(t, { path })
  t.is(await second.getItem('a'), 1)
  await second.dispose()
  await t.notThrowsAsync(destroy(path))
})

test('cairnDriver wants one of path and db, and knows its options', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  for (const options of [
    undefined,
    {},
    'db',
    { path: 'db', db },
    { db: 'db' },
    { db, base: 'x' },
    { db, ttl: '1' },
  ])
    t.throws(() => cairnDriver(options), { code: 'INVALID_OPTION' })
})
