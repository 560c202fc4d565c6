import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import {
  contents,
  drain,
  emptyChangeLog,
  HOUR,
  outlive,
  pinnedCursor,
  rejects,
  times,
  until,
  volume,
  waitPast,
} from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const MASS_EXPIRY_RECORDS = Number(process.env.EXPIRY_RECORDS ?? volume(20_000, 1_000_000))

const expiryOf = async (store, key) => (await store.getEntry(key)).expiresAt

async function assertLife(t, store, key, ttl, write) {
  const before = Date.now()
  await write()
  const start = (await expiryOf(store, key)) - ttl
  t.true(start >= before - 1 && start <= Date.now() + 1, `${write} gives a life of ${ttl} ms`)
}

eachEngine(
  'a ttl on the write overrides the default of the store, and null means for ever',
  async (t, db) => {
    const store = await db.store('sessions', { ttl: HOUR, key: 'id' })
    await assertLife(t, store, 'a', HOUR, () => store.put('a', {}))
    await assertLife(t, store, 'b', HOUR, () => store.insert({ id: 'b' }))
    await assertLife(t, store, 'c', HOUR, () => store.save({ id: 'c' }))
    await assertLife(t, store, 'd', HOUR, () => store.putMany([['d', {}]]))
    await assertLife(t, store, 'a', 2 * HOUR, () => store.put('a', {}, { ttl: 2 * HOUR }))
    await assertLife(t, store, 'd', 3 * HOUR, () => store.putMany([['d', {}]], { ttl: 3 * HOUR }))
    await store.put('a', {}, { ttl: null })
    t.is(await expiryOf(store, 'a'), undefined)
  },
)

eachEngine('an expired record is gone from every read, cached or not', async (t, db) => {
  const store = await db.store('sessions', { cache: { maxEntries: 10 } })
  await store.put('kept', 1)
  await store.put('gone', 2, { ttl: 200 })
  for (let pass = 0; pass < 3; pass++) await store.get('gone')
  await outlive(200)
  t.deepEqual([await store.get('gone'), await store.getEntry('gone')], [undefined, undefined])
  t.false(await store.has('gone'))
  t.deepEqual(await store.getMany(['gone', 'kept']), [undefined, 1])
  t.deepEqual([await store.count(), await store.count({ gte: 'a' })], [1, 1])
  t.deepEqual(await store.keys({ limit: 1 }).toArray(), ['kept'])
  t.deepEqual(await db.view((tx) => contents(store.in(tx))), { kept: 1 })
})

eachEngine('writes treat an expired record as missing', async (t, db) => {
  const store = await db.store('sessions', { key: 'id' })
  await store.putMany(
    [...'abcdefg'].map((id) => [id, { id }]),
    { ttl: 1 },
  )
  await outlive(1)
  await rejects(t, 'NOT_FOUND', () => store.replace('a', {}))
  await rejects(t, 'NOT_FOUND', () => store.update('b', (value) => value))
  t.deepEqual([await store.delete('c'), await store.deleteMany(['d'])], [false, 0])
  t.false(await store.expire('e', null))
  await store.put('f', {}, { ifVersion: null })
  await store.insert({ id: 'g' })
  t.deepEqual([await store.keys().toArray(), await store.count()], [['f', 'g'], 2])
})

eachEngine('a record that keeps being rewritten never expires', async (t, db) => {
  const store = await db.store('sessions')
  for (let conclusive = 0; conclusive < 12;) {
    const earliestExpiry = Date.now() + 100
    await store.put('a', 1, { ttl: 100 })
    await sleep(30)
    const present = await store.has('a')
    // A round that a stall stretched past the life proves nothing.
    if (Date.now() >= earliestExpiry - 1) continue
    t.true(present)
    conclusive++
  }
})

eachEngine('the sweeper spares a record that was overwritten without a ttl', async (t, db) => {
  const store = await db.store('sessions')
  await Promise.all([store.put('kept', 1, { ttl: 100 }), store.put('kept', 2)])
  const { expired } = await db.stats()
  await store.put('swept', 1, { ttl: 100 })
  await until('the sweeper has run', async () => (await db.stats()).expired > expired)
  t.deepEqual(await contents(store), { kept: 2 })
  t.is(await expiryOf(store, 'kept'), undefined)
})

eachEngine('reads, replace, update and reopening leave the expiry as it is', async (t, db, mode) => {
  let store = await db.store('sessions', { ttl: 2 * HOUR })
  await store.put('a', 1, { ttl: HOUR })
  const expiresAt = await expiryOf(store, 'a')
  await outlive(5)
  await Promise.all([store.get('a'), store.has('a'), contents(store)])
  await store.replace('a', 2)
  await store.update('a', (value) => value + 1)
  await db.transaction((tx) => store.in(tx).update('a', (value) => value + 1))
  if (mode.durable) store = await (await mode.reopen()).store('sessions')
  t.like(await store.getEntry('a'), { value: 4, expiresAt })
})

eachEngine('expire sets or removes the expiry and keeps the value', async (t, db) => {
  const store = await db.store('sessions')
  await store.put('a', { n: 1 })
  await assertLife(t, store, 'a', HOUR, () => store.expire('a', HOUR))
  t.true(await store.expire('a', null))
  t.deepEqual([await store.get('a'), await expiryOf(store, 'a')], [{ n: 1 }, undefined])
  t.false(await store.expire('missing', HOUR))
  t.true(await store.expire('a', 1))
  await outlive(1)
  t.is(await store.count(), 0)
})

eachEngine('a transaction or cursor judges expiry at the moment it was made', async (t, db, mode) => {
  const store = await db.store('sessions')
  // A stall may use up the life before the snapshots exist; try a longer one then.
  for (let ttl = 200; ; ttl *= 2) {
    await store.put('a', 1, { ttl })
    const [tx, cursor] = [await db.begin({ readOnly: true }), await pinnedCursor(store, mode)]
    const entry = await store.getEntry('a')
    if (!entry) continue
    await waitPast(entry.expiresAt)
    t.false(await store.has('a'))
    t.deepEqual([await store.in(tx).get('a'), await store.in(tx).count()], [1, 1])
    t.deepEqual(await drain(cursor), ['a'])
    return
  }
})

eachEngine(
  'a record expires, and is swept, across a reopening',
  async (t, first, mode) => {
    await (await first.store('sessions')).put('a', 1, { ttl: 100 })
    await first.close()
    await outlive(100)
    const db = await mode.reopen()
    t.is(await (await db.store('sessions')).count(), 0)
    await until('the record is swept', async () => (await db.verify()).records === 0)
  },
  { needs: ['durable'] },
)

eachEngine(
  'reads and writes go on through a mass expiry, and its space is reused',
  async (t, db, mode) => {
    const store = await db.store('sessions')
    const waves = mode.pages ? 6 : 1
    const value = randomBytes(volume(1000, 200))
    await emptyChangeLog(db, mode)
    const emptySize = (await db.stats()).sizeOnDisk
    for (const wave of times(waves)) {
      const entries = times(MASS_EXPIRY_RECORDS, (index) => [[wave, index], value])
      await store.putMany(entries, { ttl: 200 })
      await outlive(200)
      await until('the sweeper is done', async () => {
        const now = Date.now()
        await store.put('live', now)
        t.deepEqual([await store.get('live'), await store.has([wave, MASS_EXPIRY_RECORDS - 1])], [now, false])
        t.is(await store.count(), 1)
        return (await db.stats()).expired >= (wave + 1) * MASS_EXPIRY_RECORDS
      })
      await emptyChangeLog(db, mode)
      await db.flush()
    }
    if (!mode.pages) return
    const growth = (await db.stats()).sizeOnDisk - emptySize
    const written = waves * MASS_EXPIRY_RECORDS * value.length
    t.true(growth < written, `grew by ${growth} bytes for ${written} written`)
  },
  // How far the logs grow depends on timing, up to a share of the cache. A small one leaves only the tree to measure.
  { options: { cache: { maxBytes: 16 << 20 } } },
)
