import assert from 'node:assert/strict'
import fc from 'fast-check'
import { HOUR, outcome, outlive, plain } from './support/checks.mjs'
import { anyScan, compareKeys, holds, inRange, Model, nearKey, partsOf } from './support/model.mjs'
import { assertSound, eachEngine } from './support/modes.mjs'

const indexes = {
  place: 'place',
  pair: { on: ['size', 'badge'] },
  tags: { on: 'tags', multi: true },
  badge: { on: 'badge', unique: true },
  parity: { on: ({ size }) => (size === undefined ? undefined : size % 2 === 0) },
}
const present = (...values) => values.filter((value) => partsOf(value).every((part) => part != null))
const valuesIn = {
  place: ({ place }) => present(place),
  pair: ({ size, badge }) => present([size, badge]),
  tags: ({ tags }) => [...new Set(tags)],
  badge: ({ badge }) => present(badge),
  parity: (record) => present(indexes.parity.on(record)),
}

const someKey = fc.constantFrom('a', 'a\0', 'b', ['a', 'b'], ['b', 0], 0, 1, true)
const someRecord = fc.record(
  {
    place: fc.option(nearKey),
    size: fc.nat(3),
    badge: fc.nat(7),
    tags: fc.array(fc.constantFrom('a', 'b', '', 0), { maxLength: 3 }),
  },
  { requiredKeys: [], noNullPrototype: true },
)
const step = (kind, ...args) => fc.tuple(fc.constant(kind), ...args)
const someWrite = fc.oneof(
  { weight: 6, arbitrary: step('put', someKey, someRecord, fc.constantFrom({}, { ttl: HOUR })) },
  { weight: 2, arbitrary: step('putMany', fc.array(fc.tuple(someKey, someRecord), { maxLength: 4 })) },
  { weight: 2, arbitrary: step('delete', someKey) },
  step('expire', someKey, fc.constantFrom(HOUR, null)),
  step('clear', fc.constantFrom(undefined, { prefix: 'a' }, { gte: 'b', lt: 1 })),
)
const someWrites = fc.array(someWrite, { minLength: 1, maxLength: 5 })
const someStep = fc.oneof(
  { weight: 3, arbitrary: step('writes', someWrites) },
  {
    weight: 3,
    arbitrary: step(
      'transaction',
      fc.array(fc.tuple(someWrites, fc.boolean()), { maxLength: 3 }),
      fc.boolean(),
    ),
  },
  { weight: 2, arbitrary: step('lapse', someKey) },
  step('rebuild', fc.constantFrom(...Object.keys(indexes))),
)

function after(model, writes) {
  const next = model.copy()
  for (const [kind, first, second] of writes) {
    if (kind === 'put') next.put(first, second)
    if (kind === 'putMany') for (const entry of first) next.put(...entry)
    if (kind === 'delete') next.delete(first)
    if (kind === 'clear') next.clear(first ?? {})
  }
  return next
}

function rowsOf(model, name) {
  const rows = model.rows.flatMap(([key, record]) => valuesIn[name](record).map((value) => ({ value, key })))
  return rows.toSorted((a, b) => compareKeys(a.value, b.value) || compareKeys(a.key, b.key))
}

function hasDuplicate(model) {
  const badges = rowsOf(model, 'badge').map(({ value }) => value)
  return new Set(badges).size < badges.length
}

async function assertMatches(store, model, { reverse, limit, ...bounds }) {
  for (const name of Object.keys(indexes)) {
    const [index, rows] = [store.by(name), rowsOf(model, name)]
    const keysIn = (some) => some.map(({ key }) => key)
    assert.deepEqual(plain(await index.keys().toArray()), keysIn(rows), name)
    const within = keysIn(rows.filter(({ value }) => inRange(value, bounds)))
    const scanned = await index.entries({ ...bounds, reverse, limit }).toArray()
    const expected = (reverse ? within.toReversed() : within).slice(0, limit)
    assert.deepEqual(
      scanned.map(([key, record]) => [key, record.size]),
      expected.map((key) => [key, model.get(key).size]),
      name,
    )
    assert.equal(await index.count(bounds), within.length, name)
    for (const { value: eq } of rows.slice(-1)) {
      const equal = rows.filter(({ value }) => compareKeys(value, eq) === 0)
      assert.deepEqual(await index.keys({ eq }).toArray(), keysIn(equal), name)
    }
  }
}

const abort = new Error('abort')
const send = (store, [kind, ...args]) => store[kind](...args)

/** Each takes the model before it and gives the model after it. */
const steps = {
  async writes({ store, model }, writes) {
    // One at a time: call order binds writes to one key, but not rivals for a unique value.
    for (const write of writes) {
      const next = after(model, [write])
      assert.equal(await outcome(send(store, write)), hasDuplicate(next) ? 'UNIQUE_VIOLATION' : 'ok')
      if (!hasDuplicate(next)) model = next
    }
    return model
  },
  async transaction({ db, store, model, scan }, savepoints, aborts) {
    let draft
    const result = db.transaction(async (tx) => {
      draft = model
      for (const [writes, undone] of savepoints) {
        const savepoint = tx.transaction(async (inner) => {
          for (const write of writes) await send(store.in(inner), write)
          if (undone) throw abort
        })
        assert.equal(await outcome(savepoint), undone ? abort : 'ok')
        if (!undone) draft = after(draft, writes)
        await assertMatches(store.in(tx), draft, scan)
      }
      if (aborts) throw abort
    })
    const actual = await result.then(
      () => 'ok',
      (error) => (error.code === 'UNIQUE_VIOLATION' ? error.code : error),
    )
    assert.equal(actual, aborts ? abort : hasDuplicate(draft) ? 'UNIQUE_VIOLATION' : 'ok')
    return actual === 'ok' ? draft : model
  },
  async lapse({ store, model }, key) {
    await store.expire(key, 1)
    await outlive(1)
    return after(model, [['delete', key]])
  },
  async rebuild({ db, store, model, name }, index) {
    assert.ok(await store.dropIndex(index))
    await db.store(name, { indexes })
    return model
  },
}

eachEngine(
  'indexes equal a model through random writes, aborts, expiries and rebuilds',
  async (t, db) => {
    let runs = 0
    const script = fc.array(fc.tuple(someStep, anyScan), { minLength: 5, maxLength: 20 })
    const property = fc.asyncProperty(script, async (scripted) => {
      const name = `run ${runs++}`
      const store = await db.store(name, { indexes })
      let model = new Model()
      for (const [[kind, ...args], scan] of scripted) {
        model = await steps[kind]({ db, store, model, name, scan }, ...args)
        await assertMatches(store, model, scan)
      }
      await assertSound(db)
      await db.dropStore(name)
    })
    await holds(t, 60, property)
  },
  { options: { durability: 'relaxed' } },
)
