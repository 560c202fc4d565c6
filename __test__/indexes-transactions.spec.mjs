import { contents, gate, keysOf, outcome, rejects, storeWith, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const options = { indexes: { room: 'room', badge: { on: 'badge', unique: true } } }
const staffOf = (db) =>
  storeWith(db, 'staff', { ada: { room: 10, badge: 1 }, bob: { room: 20, badge: 2 } }, options)
const stop = new Error('stop')

eachEngine('a transaction finds its own writes by index, and nobody else does', async (t, db) => {
  const staff = await staffOf(db)
  const tx = await db.begin()
  await staff.in(tx).put('eve', { room: 5 })
  await staff.in(tx).put('ada', { room: 30 })
  await staff.in(tx).delete('bob')
  t.deepEqual(await keysOf(staff.in(tx).by('room')), ['eve', 'ada'])
  t.is(await staff.in(tx).by('room').get(10), undefined)
  t.is(await staff.in(tx).by('badge').count(), 0)
  await staff.in(tx).clear()
  await staff.in(tx).put('joe', { room: 1 })
  t.deepEqual(await keysOf(staff.in(tx).by('room')), ['joe'])
  t.deepEqual(await keysOf(staff.by('room')), ['ada', 'bob'])
  await tx.discard()
  t.deepEqual(await keysOf(staff.by('room')), ['ada', 'bob'])
})

eachEngine('a savepoint that throws takes its index entries with it', async (t, db) => {
  const staff = await staffOf(db)
  await db.transaction(async (tx) => {
    await staff.in(tx).put('kept', { room: 1 })
    const failing = tx.transaction(async (inner) => {
      await staff.in(inner).put('ada', { room: 2, badge: 2 })
      t.is(await staff.in(inner).by('room').count({ eq: 2 }), 1)
      throw stop
    })
    await t.throwsAsync(failing, { is: stop })
    t.deepEqual(await keysOf(staff.in(tx).by('room'), { lte: 10 }), ['kept', 'ada'])
  })
  t.deepEqual(await keysOf(staff.by('badge')), ['ada', 'bob'])
})

eachEngine('of three concurrent transactions, the one that throws leaves no index entry', async (t, db) => {
  const staff = await db.store('staff', { ...options, cache: { maxEntries: 10 } })
  const work = (key) =>
    db.transaction(async (tx) => {
      await staff.in(tx).put(key, { room: key, badge: key })
      await staff.in(tx).by('badge').get(key)
      if (key === 1) throw stop
    })
  t.deepEqual(await Promise.all(times(3, work).map(outcome)), ['ok', stop, 'ok'])
  t.deepEqual(
    [await keysOf(staff.by('room')), await keysOf(staff.by('badge'))],
    times(2, () => [0, 2]),
  )
  t.is(await staff.get(1), undefined)
})

eachEngine('uniqueness is checked at commit, so two records can swap their values', async (t, db) => {
  const staff = await staffOf(db)
  await db.transaction(async (tx) => {
    await staff.in(tx).put('ada', { badge: 2 })
    await staff.in(tx).put('bob', { badge: 1 })
  })
  t.deepEqual(await keysOf(staff.by('badge')), ['bob', 'ada'])

  const tx = await db.begin()
  await staff.in(tx).put('fine', { badge: 3 })
  await staff.in(tx).put('eve', { badge: 1 })
  await rejects(t, 'UNIQUE_VIOLATION', () => tx.commit())
  t.deepEqual(await keysOf(staff), ['ada', 'bob'])
})

eachEngine('of two open transactions that claim one unique value, the second fails', async (t, db) => {
  const staff = await staffOf(db)
  const [first, second] = [await db.begin(), await db.begin()]
  await staff.in(first).put('eve', { badge: 3 })
  await staff.in(second).put('joe', { badge: 3 })
  await first.commit()
  await rejects(t, 'UNIQUE_VIOLATION', () => second.commit())
})

const lookups = {
  get: (index) => index.get(10),
  count: (index) => index.count({ eq: 10 }),
  keys: (index) => index.keys({ gte: 5, lte: 15 }).toArray(),
  values: (index) => index.values({ eq: 10, reverse: true }).toArray(),
  entries: (index) => index.entries({ lt: 15 }).toArray(),
}

async function commitAfter(db, lookup, interfere) {
  await db.dropStore('staff')
  const [staff, notes] = [await staffOf(db), await db.store('notes')]
  const tx = await db.begin()
  await lookup(staff.in(tx).by('room'))
  await notes.in(tx).put('decision', 1)
  await interfere(staff)
  return outcome(tx.commit())
}

for (const [change, expected, interfere] of [
  ['a new record enters what it covered', 'CONFLICT', (staff) => staff.put('abe', { room: 10 })],
  ['a match moves away', 'CONFLICT', (staff) => staff.put('ada', { room: 99 })],
  ['a match is deleted', 'CONFLICT', (staff) => staff.delete('ada')],
  ['a range that holds a match is cleared', 'CONFLICT', (staff) => staff.clear({ lt: 'b' })],
  ['the store is cleared', 'CONFLICT', (staff) => staff.clear()],
  ['only records outside it change', 'ok', (staff) => staff.put('bob', { room: 99 })],
]) {
  const verb = expected === 'ok' ? 'still commits' : 'conflicts'
  eachEngine(`a transaction that made an index lookup ${verb} when ${change}`, async (t, db) => {
    for (const [name, lookup] of Object.entries(lookups)) {
      t.is(await commitAfter(db, lookup, interfere), expected, name)
    }
  })
}

eachEngine('a lookup that gave values conflicts when another field of a match changes', async (t, db) => {
  const edit = (staff) => staff.put('ada', { room: 10, badge: 1, note: 'edited' })
  for (const name of ['get', 'values', 'entries'])
    t.is(await commitAfter(db, lookups[name], edit), 'CONFLICT', name)
})

eachEngine('a lookup that found nothing conflicts when a record moves in', async (t, db) => {
  const move = (staff) => staff.put('bob', { room: 15 })
  t.is(await commitAfter(db, (index) => index.get(15), move), 'CONFLICT')
  t.is(await commitAfter(db, (index) => index.count({ gt: 10, lt: 20 }), move), 'CONFLICT')
})

eachEngine('concurrent transactions that count by index never overfill a room', async (t, db) => {
  const staff = await db.store('staff', options)
  const everyoneLooked = gate()
  let looked = 0
  const book = (key) =>
    db.transaction(async (tx) => {
      const taken = await staff.in(tx).by('room').count({ eq: 1 })
      if (++looked === 30) everyoneLooked.release()
      await everyoneLooked.released
      if (taken < 3) await staff.in(tx).put(key, { room: 1 })
    })
  await Promise.all(times(30, book))
  t.is(await staff.count(), 3)
})

eachEngine('100,000 indexed writes and a 10 MB value commit in one transaction', async (t, db) => {
  const staff = await db.store('staff', options)
  await db.transaction(async (tx) => {
    const inside = staff.in(tx)
    for (let key = 0; key < 100_000; key++) await inside.put(key, { room: key % 100, badge: key })
    await inside.put('large', { room: -1, photo: new Uint8Array(10_000_000) })
  })
  t.is(await staff.by('badge').count(), 100_000)
  t.is(await staff.by('room').count({ eq: 7 }), 1000)
  t.is((await staff.by('room').get(-1)).photo.length, 10_000_000)
})

eachEngine('store.transaction starts a transaction, or a savepoint inside one', async (t, db) => {
  const notes = await db.store('notes')
  const write = (store, key, error) =>
    store.transaction(async (tx) => {
      await store.in(tx).put(key, 1)
      if (error) throw error
      return key
    })
  t.is(await write(notes, 'alone'), 'alone')
  await t.throwsAsync(write(notes, 'thrown', stop), { is: stop })
  await db.transaction(async (tx) => {
    await write(notes.in(tx), 'nested')
    await t.throwsAsync(write(notes.in(tx), 'undone', stop), { is: stop })
    t.false(await notes.has('nested'))
  })
  t.deepEqual(await contents(notes), { alone: 1, nested: 1 })
})

eachEngine('store.view reads one snapshot, or the transaction that the store is in', async (t, db) => {
  const staff = await staffOf(db)
  await staff.view(async (tx) => {
    await staff.delete('ada')
    t.deepEqual(await keysOf(staff.in(tx).by('room')), ['ada', 'bob'])
    await rejects(t, 'READ_ONLY', () => staff.in(tx).put('eve', {}))
  })
  await db.transaction(async (tx) => {
    await staff.in(tx).put('eve', { room: 1 })
    t.deepEqual(await staff.in(tx).view((inner) => keysOf(staff.in(inner))), ['bob', 'eve'])
  })
})
