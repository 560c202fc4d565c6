import assert from 'node:assert/strict'
import fc from 'fast-check'
import { drain, outcome, plain } from './support/checks.mjs'
import { anyBounds, anyKey, anyScan, holds, Model, nearKey } from './support/model.mjs'
import { eachEngine } from './support/modes.mjs'

// A small transaction costs a sync otherwise, and these tests make thousands.
const relaxed = { options: { durability: 'relaxed' } }
const rowsOf = async (store, range) => plain(await store.entries(range).toArray())

async function load(store, keys) {
  const model = new Model()
  const entries = keys.map((key, index) => [key, index])
  for (const [key, value] of entries) model.put(key, value)
  await store.clear()
  await store.putMany(entries)
  return model
}

eachEngine(
  'any keys come back unchanged and in the documented order',
  async (t, db) => {
    const store = await db.store('keys')
    const property = fc.asyncProperty(fc.array(anyKey, { maxLength: 60, size: 'max' }), async (keys) => {
      const model = await load(store, keys)
      assert.deepEqual(await rowsOf(store), model.entries())
      assert.deepEqual(
        await store.getMany(keys),
        keys.map((key) => model.get(key)),
      )
    })
    await holds(t, 150, property)
  },
  relaxed,
)

eachEngine(
  'any range scans, counts and seeks as a sorted array does',
  async (t, db) => {
    const store = await db.store('keys')
    const probes = fc.array(fc.tuple(anyScan, anyBounds, nearKey), { minLength: 5 })
    const keys = fc.array(nearKey, { maxLength: 60, size: 'max' })
    const property = fc.asyncProperty(keys, probes, async (stored, asked) => {
      const model = await load(store, stored)
      for (const [scan, bounds, target] of asked) {
        assert.deepEqual(await rowsOf(store, scan), model.entries(scan))
        assert.equal(await store.count(bounds), model.entries(bounds).length)
        for (const reverse of [false, true]) {
          const cursor = store.cursor({ ...bounds, reverse })
          cursor.seek(target)
          const reachable = new Model(model.entries(bounds))
          const expected = reachable.entries(reverse ? { lte: target, reverse } : { gte: target })
          assert.deepEqual(
            await drain(cursor),
            expected.map(([key]) => key),
          )
          await cursor.close()
        }
      }
    })
    await holds(t, 100, property)
  },
  relaxed,
)

/** Each runs one call on the store and on the model, and compares the answers. */
const calls = {
  async put(store, model, key, value) {
    await store.put(key, value)
    model.put(key, value)
  },
  async putIfAbsent(store, model, key, value) {
    const absent = model.get(key) === undefined
    assert.equal(
      await outcome(store.put(key, value, { ifVersion: null })),
      absent ? 'ok' : 'VERSION_MISMATCH',
    )
    if (absent) model.put(key, value)
  },
  async update(store, model, key, amount) {
    const old = model.get(key)
    const result = await outcome(store.update(key, (value) => value + amount))
    assert.equal(result, old === undefined ? 'NOT_FOUND' : 'ok')
    if (old !== undefined) model.put(key, old + amount)
  },
  async putMany(store, model, entries) {
    await store.putMany(entries)
    for (const [key, value] of entries) model.put(key, value)
  },
  async delete(store, model, key) {
    assert.equal(await store.delete(key), model.delete(key))
  },
  async deleteMany(store, model, keys) {
    assert.equal(await store.deleteMany(keys), keys.filter((key) => model.delete(key)).length)
  },
  async clear(store, model, bounds) {
    await store.clear(bounds)
    model.clear(bounds)
  },
  async get(store, model, key) {
    assert.equal(await store.get(key), model.get(key))
    assert.equal(await store.has(key), model.get(key) !== undefined)
  },
  async scan(store, model, range) {
    assert.deepEqual(await rowsOf(store, range), model.entries(range))
  },
  async count(store, model, bounds) {
    assert.equal(await store.count(bounds), model.entries(bounds).length)
  },
}

const call = (name, ...args) => fc.tuple(fc.constant(name), ...args)
const someKey = fc.oneof(fc.constantFrom('a', 'b', ['a', 'b'], 0), nearKey)
const someValue = fc.nat(1000)
const anyCall = fc.oneof(
  ...['put', 'put', 'putIfAbsent', 'update'].map((name) => call(name, someKey, someValue)),
  call('putMany', fc.array(fc.tuple(someKey, someValue))),
  call('delete', someKey),
  call('deleteMany', fc.array(someKey, { maxLength: 4 })),
  call('clear', anyBounds),
  call('get', someKey),
  call('scan', anyScan),
  call('count', anyBounds),
)

function anyStep(depth) {
  if (depth === 0) return anyCall
  const nested = call('transaction', fc.array(anyStep(depth - 1), { maxLength: 8 }), fc.boolean())
  return fc.oneof({ arbitrary: anyCall, weight: 3 }, { arbitrary: nested, weight: 1 })
}

/** `scope` is the database or a transaction, so nested steps become savepoints. */
async function runStep(scope, root, store, model, [name, ...args]) {
  if (name === 'transaction') {
    const [steps, commits] = args
    const undo = new Error('undo')
    let draft
    try {
      await scope.transaction(async (tx) => {
        draft = model.copy()
        for (const step of steps) await runStep(tx, root, root.in(tx), draft, step)
        if (!commits) throw undo
      })
      assert.ok(commits)
      model.rows = draft.rows
    } catch (error) {
      if (error !== undo) throw error
    }
  } else {
    await calls[name](store, model, ...args)
  }
  assert.deepEqual(await rowsOf(store), model.entries())
  assert.equal(await store.count(), model.rows.length)
}

for (const [title, options] of [
  ['without a cache', {}],
  ['with a cache', { cache: { maxEntries: 4 } }],
]) {
  eachEngine(
    `any sequence of writes, transactions, savepoints and reopenings matches a model, ${title}`,
    async (t, first, mode) => {
      let db = first
      const step = fc.oneof({ arbitrary: anyStep(3), weight: 40 }, { arbitrary: call('reopen'), weight: 1 })
      const property = fc.asyncProperty(fc.array(step, { maxLength: 40, size: 'max' }), async (steps) => {
        await db.dropStore('model')
        let store = await db.store('model', options)
        const model = new Model()
        for (const next of steps) {
          if (next[0] !== 'reopen') {
            await runStep(db, store, store, model, next)
          } else if (mode.durable) {
            db = await mode.reopen()
            store = await db.store('model', options)
            assert.deepEqual(await rowsOf(store), model.entries())
          }
        }
      })
      await holds(t, 40, property)
    },
    relaxed,
  )
}
