import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'ava'
import { destroy } from 'cairnkv'
import { KeyvCairn } from 'cairnkv/keyv'
import Keyv5 from 'keyv'
import { Keyv as Keyv6 } from 'keyv6'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

const HOUR = 3_600_000

async function entriesOf(keyv) {
  const entries = []
  for await (const entry of keyv.iterator()) entries.push(entry)
  return entries
}

for (const [version, Keyv] of [
  [5, Keyv5],
  [6, Keyv6],
]) {
  const keyvOn = (source, options) =>
    new Keyv({ store: new KeyvCairn(source), throwOnErrors: true, namespace: 'n', ...options })

  eachEngine(
    `Keyv ${version} stores batches with native expiry, and leaves a given database open`,
    async (t, db) => {
      const keyv = keyvOn(db)
      // As a number, forty years passes for a moment in the past.
      const lives = { a: HOUR, b: 40 * 365 * 24 * HOUR, c: 2 * HOUR, d: undefined }
      const before = Date.now()
      t.true(await keyv.set('a', 1, lives.a))
      t.true(await keyv.set('b', 2, lives.b))
      t.deepEqual(
        await keyv.setMany([
          { key: 'c', value: 3, ttl: lives.c },
          { key: 'd', value: 4 },
        ]),
        [true, true],
      )
      const after = Date.now()
      const records = await (await db.store('keyv')).records().toArray()
      for (const [at, life] of Object.values(lives).entries()) {
        const { expiresAt } = records[at]
        t.true(
          life ? expiresAt - life >= before - 1 && expiresAt - life <= after + 1 : expiresAt === undefined,
          `${life}: ${expiresAt}`,
        )
      }
      t.deepEqual(await keyv.getMany(['d', 'x', 'a']), [4, undefined, 1])
      t.deepEqual(await keyv.hasMany(['a', 'x']), [true, false])
      t.deepEqual(await keyv.deleteMany(['a', 'x']), version === 5 ? false : [true, false])
      t.deepEqual(await entriesOf(keyv), [
        ['b', 2],
        ['c', 3],
        ['d', 4],
      ])
      await keyv.disconnect()
      t.deepEqual(await db.storeNames(), ['keyv'])
    },
  )

  test(`Keyv ${version} keeps apart namespaces that start alike`, async (t) => {
    const db = await openForTest(t, { engine: 'memory' })
    const all = ['a', 'a:b', 'ab', undefined].map((namespace) =>
      keyvOn(db, { namespace, useKeyPrefix: false }),
    )
    await Promise.all(all.map((keyv, at) => keyv.set('b:k', at)))
    await all[0].clear()
    await all[3].clear()
    t.deepEqual(await Promise.all(all.map(entriesOf)), [[], [['b:k', 1]], [['b:k', 2]], []])
  })

  test(`under Keyv ${version} an entry that has expired already replaces the old one`, async (t) => {
    const db = await openForTest(t, { engine: 'memory' })
    const keyv = keyvOn(db)
    await keyv.set('a', 1)
    await (version === 5 ? keyv.set('a', 2, -1) : keyv.setRaw('a', { value: 2, expires: 1000 }))
    t.is(await (await db.store('keyv')).count(), 0)
  })

  inMode(
    'btree',
    `Keyv ${version} opens a path again after a failure, and closes it after its writes`,
    async (t) => {
      const path = temporaryDirectory(t)
      const adapter = new KeyvCairn(path)
      writeFileSync(join(path, 'unrelated'), '')
      await t.throwsAsync(adapter.get('a'), { code: 'INVALID_PATH' })
      rmSync(join(path, 'unrelated'))
      await new Keyv({ store: adapter, namespace: 'n' }).set('a', Buffer.of(1))
      await Promise.all([adapter.setMany([]), adapter.set('late', 'x'), adapter.disconnect()])
      await t.throwsAsync(adapter.get('a'), { code: 'CLOSED' })
      const again = keyvOn(path)
      t.deepEqual([await again.get('a'), await again.store.get('late')], [Buffer.of(1), 'x'])
      await again.disconnect()
      await t.notThrowsAsync(destroy(path))
    },
  )
}

test('KeyvCairn refuses bad arguments', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  for (const args of [[], [{ path: 'db' }], ['db', { table: 'x' }], [db, { openOptions: {} }]])
    t.throws(() => new KeyvCairn(...args), { code: 'INVALID_OPTION' })
  await t.throwsAsync(new KeyvCairn(db).set('a', 'x', NaN), { code: 'INVALID_OPTION' })
})
