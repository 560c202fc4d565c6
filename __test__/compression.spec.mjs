import { execFile } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { Readable, Writable } from 'node:stream'
import { promisify } from 'node:util'
import { restore } from 'cairnkv'
import { jsonFiles, mirror, restoreFrom } from 'cairnkv/mirror'
import { relation } from 'cairnkv/relation'
import { HOUR, rejects, times, until } from './support/checks.mjs'
import { cli } from './support/cli.mjs'
import { assertSound, eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

const STATES = [
  'waiting for payment',
  'packed at the warehouse',
  'handed to the carrier',
  'delivered to the door',
]
const TERMS = 'Goods may be returned within thirty days of delivery, in their original packaging.'
/** No order repeats anything within itself, so only a dictionary can shrink it. */
const order = (id) => ({
  id,
  state: STATES[id % 4],
  customer: `customer-${id % 50}@example.com`,
  terms: TERMS,
})
const orders = (count, from = 0) => times(count, (at) => [from + at, order(from + at)])
const ON = { compression: true }

async function dumpOf(db) {
  const chunks = []
  await db.dump(new Writable({ write: (chunk, _encoding, done) => (chunks.push(chunk), done()) }))
  return Buffer.concat(chunks)
}

/** A dump holds rows as they are stored, on every engine. */
const copiesOf = async (db, text) => (await dumpOf(db)).toString('latin1').split(text).length - 1

async function dictionariesOf(db, name = 'orders') {
  return (await db.stats()).stores.find((store) => store.name === name).compression?.dictionaries
}

/** A store whose next records are compressed with a dictionary. */
async function trained(db, options) {
  const store = await db.store('orders', { ...ON, ...options })
  await store.putMany(orders(200))
  await until('a dictionary is trained', async () => (await dictionariesOf(db)) > 0)
  return store
}

eachEngine('values of every size come back from every kind of read', async (t, db) => {
  const store = await trained(db)
  await store.delete(0)
  const values = [0, 1, 47, 300, 65_530, 65_540, 2_000_000].flatMap((length) => [
    'ab'.repeat(length).slice(length),
    randomBytes(length).toString('latin1'),
  ])
  const entries = [...values, order(7)].map((value, at) => [1000 + at, value])
  await store.putMany(entries)
  const keys = entries.map(([key]) => key)

  for (const [key, value] of [...entries, ...entries]) t.deepEqual(await store.get(key), value)
  t.deepEqual(await store.getMany(keys), [...values, order(7)])
  t.deepEqual(await store.entries({ gte: 1000 }).toArray(), entries)
  t.deepEqual(await store.keys({ gte: 1000, reverse: true }).toArray(), keys.toReversed())
  t.is(await store.count({ gte: 1000 }), entries.length)
  t.true(await store.has(keys.at(-1)))
  const cached = await db.store('orders', { cache: { maxEntries: 10 } })
  const first = await cached.get(keys.at(-1))
  await store.put(1, order(1))
  t.is(await cached.get(keys.at(-1)), first)
  t.deepEqual(first, order(7))
})

eachEngine(
  'a value that shrinks is stored smaller, and one that does not is stored as it is',
  async (t, db) => {
    const [store, noise] = [await db.store('blobs', { ...ON, codec: 'bytes' }), randomBytes(5000)]
    await store.put('noise', noise)
    await store.put('zeros', Buffer.alloc(1_000_000))
    const dump = await dumpOf(db)
    t.true(dump.includes(noise))
    t.true(dump.length < 7000)
  },
  { needs: ['optionalLog'] },
)

eachEngine(
  'switching on rewrites a small store, and switching off is finished by a compaction',
  async (t, db) => {
    const store = await db.store('orders')
    await store.putMany(orders(1500), { ttl: HOUR })
    const before = await store.records().toArray()
    const plainBytes = (await dumpOf(db)).length
    await db.store('orders', ON)
    await until('the records are rewritten', async () => (await copiesOf(db, TERMS)) < 100)
    await db.compact()
    const copies = await copiesOf(db, TERMS)
    await store.putMany(orders(100, 1500))
    await store.get(1500)
    await store.expire(1500, HOUR)
    t.is(await copiesOf(db, TERMS), copies)
    t.true((await dumpOf(db)).length < plainBytes / 2)
    t.deepEqual(await store.records({ lt: 1500 }).toArray(), before)

    await db.store('orders', { compression: false })
    await store.put(0, order(0))
    t.is(await copiesOf(db, TERMS), copies + 1)
    t.is(await dictionariesOf(db), 1)
    await db.compact()
    t.is(await copiesOf(db, TERMS), 1600)
    t.is(await dictionariesOf(db), undefined)
    t.deepEqual(await store.entries().toArray(), orders(1600))
  },
  { needs: ['optionalLog'] },
)

eachEngine(
  'the setting and the dictionary are remembered, and closing waits for the training',
  async (t, db, { reopen, readOnly }) => {
    await (await db.store('orders', ON)).putMany(orders(200))
    db = await reopen()
    t.is(await dictionariesOf(db), 1)
    await (await db.store('orders')).putMany(orders(50, 200))
    await db.view((tx) => tx.store('orders', { compression: false }))
    db = await reopen({ readOnly })
    const store = await db.store('orders', readOnly ? { compression: false } : {})
    t.deepEqual(await store.entries().toArray(), orders(250))
    t.is((await db.describe())[0].compression, true)
  },
  { needs: ['durable'] },
)

eachEngine('writes go on while the setting is switched and records are rewritten', async (t, db) => {
  const store = await trained(db)
  let [written, isDone] = [200, false]
  const writer = (async () => {
    for (; !isDone && written < 3000; written += 20) {
      await store.putMany(orders(20, written))
      t.deepEqual(await store.get(written - 7), order(written - 7))
    }
  })()
  for (const compression of [false, true, false, true]) {
    await db.store('orders', { compression })
    await db.compact()
  }
  isDone = true
  await writer
  t.deepEqual(await store.entries().toArray(), orders(written))
})

eachEngine(
  'a process follows the setting and reads the dictionaries of another',
  async (t, db, { target }) => {
    const store = await trained(db)
    await store.get(5)
    const program = `
      const [target, entries] = JSON.parse(process.argv[1])
      require('cairnkv').open(target).then(async (db) => {
        await (await db.store('orders', { compression: false })).putMany(entries.slice(0, 50))
        await db.compact()
        await (await db.store('orders', { compression: true })).putMany(entries.slice(50))
        await db.compact()
        await db.close()
      })`
    await promisify(execFile)(process.execPath, ['-e', program, JSON.stringify([target, orders(100, 200)])])
    await store.putMany(orders(20, 300))
    t.deepEqual(await store.get(5), order(5))
    t.deepEqual(await store.entries().toArray(), orders(320))
    t.is(await dictionariesOf(db), 1)
  },
  { needs: ['shared'] },
)

inMode('lsm', 'a snapshot from before the dictionary reads records that have been rewritten', async (t) => {
  const db = await openForTest(t, join(temporaryDirectory(t), 'db'), { engine: 'lsm' })
  const store = await db.store('orders')
  await store.putMany(orders(200))
  await store.getMany(times(200, (id) => id))
  await db.view(async (tx) => {
    await db.store('orders', ON)
    await until('the records are rewritten', async () => (await copiesOf(db, TERMS)) < 100)
    t.deepEqual(await store.in(tx).get(5), order(5))
  })
})

eachEngine(
  'a transaction reads compressed records, and its switch commits or fails with it',
  async (t, db) => {
    const store = await trained(db)
    await store.put(500, order(500))
    const stop = new Error('stop')
    const work = async (tx) => {
      const inside = await tx.store('orders', { compression: false })
      await inside.expire(500, HOUR)
      await inside.put(501, { ...(await inside.get(500)), id: 501 })
    }
    await t.throwsAsync(
      db.transaction((tx) => work(tx).then(() => Promise.reject(stop))),
      { is: stop },
    )
    t.is((await db.describe())[0].compression, true)
    await db.transaction(work)
    t.false('compression' in (await db.describe())[0])
    t.deepEqual(await store.getMany([500, 501]), [order(500), { ...order(500), id: 501 }])
  },
)

eachEngine('indexes are built from compressed records, and read them', async (t, db) => {
  await (await trained(db, { indexes: { state: 'state' } })).putMany(orders(50, 200))
  const store = await db.store('orders', { indexes: { customer: 'customer' } })
  const expected = orders(250).filter(([id]) => id % 50 === 3)
  t.deepEqual(
    await store
      .by('customer')
      .entries({ eq: order(3).customer })
      .toArray(),
    expected,
  )
  await db.compact()
  t.is(await store.by('state').count({ eq: STATES[0] }), 63)
})

eachEngine(
  'watchers and the change log give whole values, also after the store is dropped',
  async (t, db) => {
    const store = await trained(db)
    await db.setChangeLog({ keepMs: HOUR })
    const [after, watched] = [await db.view((tx) => tx.position), []]
    const watcher = store.watch()
    await store.put(500, order(1))
    await db.compact()
    await store.put(500, order(2))
    await store.delete(500)
    for await (const change of watcher) if (watched.push(change) === 3) break
    await db.dropStore('orders')
    const logged = []
    for await (const change of db.changes({ after, follow: false })) if (logged.push(change) === 3) break
    for (const changes of [watched, logged]) {
      t.deepEqual(
        changes.map(({ value, previous }) => [value, previous]),
        [
          [order(1), undefined],
          [order(2), order(1)],
          [undefined, order(2)],
        ],
      )
    }
  },
)

eachEngine(
  'clearing or dropping a store removes its dictionaries, with the pieces of values in them',
  async (t, db) => {
    const emptied = async (store) => {
      await store.clear({ gte: 0 })
      t.true((await copiesOf(db, TERMS)) > 0)
      await store.clear()
    }
    for (const remove of [(store) => store.clear(), emptied, () => db.dropStore('orders')]) {
      await remove(await trained(db))
      t.is(await copiesOf(db, TERMS), 0)
      await assertSound(db)
    }
  },
  { needs: ['optionalLog'] },
)

eachEngine('a store whose values change gets a new dictionary, in place of the old', async (t, db) => {
  const store = await trained(db)
  await store.putMany(orders(20, 200))
  // A shared database also has each value in its change log.
  const limit = (await db.stats()).changeLog ? 1200 : 200
  const note = (id) => `${id}: the quick brown fox jumps over the lazy dog, and naps in the afternoon sun`
  await store.putMany(times(1000, (at) => [1000 + at, note(at)]))
  await until('the new values are rewritten', async () => (await copiesOf(db, 'lazy dog')) < limit)
  t.deepEqual(await store.get(210), order(210))
  await db.compact()
  t.is(await dictionariesOf(db), 1)
  t.deepEqual(await store.getMany([210, 1001]), [order(210), note(1)])
})

inMode('memory', 'a large store keeps its records as they are until it is compacted', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  const store = await db.store('orders')
  await store.putMany(times(50_001, (id) => [id, id % 10 ? 0 : order(id)]))
  await db.store('orders', ON)
  await until('a dictionary is trained', async () => (await dictionariesOf(db)) > 0)
  t.true((await copiesOf(db, TERMS)) > 5000)
  await db.compact()
  t.true((await copiesOf(db, TERMS)) < 500)
})

eachEngine('a backup, a dump and a mirror bring back the records and the setting', async (t, db) => {
  await (await trained(db)).putMany(orders(50, 200))
  const [path, backend] = [join(temporaryDirectory(t), 'copy'), jsonFiles(temporaryDirectory(t))]
  await db.backup(path)
  const restored = await restore(Readable.from([await dumpOf(db)]), { engine: 'memory' })
  t.teardown(() => restored.close())
  const [mirroring, loaded] = [await mirror(db, backend), await openForTest(t, { engine: 'memory' })]
  await mirroring.caughtUp()
  await mirroring.close()
  await restoreFrom(loaded, backend)
  for (const copy of [await openForTest(t, path), restored, loaded]) {
    t.deepEqual(await (await copy.store('orders')).entries().toArray(), orders(250))
    t.is((await copy.describe()).find(({ name }) => name === 'orders').compression, true)
    await assertSound(copy)
  }
})

inMode(
  'memory',
  'a relation compresses its payloads, and a setting that is no boolean is refused',
  async (t) => {
    const db = await openForTest(t, { engine: 'memory' })
    const notes = await relation(db, 'notes', ON)
    await notes.add('a', 'b', TERMS.repeat(100))
    t.is((await notes.get('a', 'b')).payload, TERMS.repeat(100))
    t.true((await dumpOf(db)).length < 2000)
    await rejects(t, 'INVALID_OPTION', db.store('orders', { compression: 'zstd' }))
  },
)

inMode('btree', 'the command turns compression on, and reads what it wrote', async (t) => {
  const path = join(temporaryDirectory(t), 'db')
  const input = orders(300).map(([, value]) => `${JSON.stringify(value)}\n`)
  const options = ['--format', 'jsonl', '--key', 'id', '--compress']
  t.like(await cli(['import', path, 'orders', '-', ...options], { input }), { code: 0, err: '' })
  t.is((await cli(['compact', path])).code, 0)
  t.deepEqual(JSON.parse((await cli(['get', path, 'orders', '7', '--key-type', 'number'])).out), order(7))
  t.regex((await cli(['put', path, 'hits', 'a', '1', '--counters', '--compress'])).err, /not compressed/)
  t.true((await copiesOf(await openForTest(t, path), TERMS)) < 100)
})
