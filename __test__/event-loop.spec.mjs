import { execFileSync } from 'node:child_process'
import test from 'ava'
import { deleteDeep, relation } from 'cairnkv/relation'
import { keysOf, plain, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const pause = new Int32Array(new SharedArrayBuffer(4))

eachEngine(
  'the event loop turns while answers to writes keep arriving',
  async (t, db) => {
    const store = await db.store('notes')
    let answers = 0
    let most = 0
    let turn = setImmediate(function countTurn() {
      most = Math.max(most, answers)
      answers = 0
      turn = setImmediate(countTurn)
    })
    for (const key of times(40)) {
      const stored = store.put(key, key)
      // So that the answer is there before this callback returns.
      Atomics.wait(pause, 0, 0, 10)
      await stored
      answers++
    }
    clearImmediate(turn)
    most = Math.max(most, answers)
    t.true(most <= 4, `${most} answers came in one turn`)
  },
  { options: { durability: 'relaxed' } },
)

/** Stands for a millisecond of work, and finds the most such steps between two turns of the event loop. */
function stepCounter(t) {
  let steps = 0
  let most = 0
  let turn = setImmediate(function countTurn() {
    steps = 0
    turn = setImmediate(countTurn)
  })
  t.teardown(() => clearImmediate(turn))
  return {
    step() {
      Atomics.wait(pause, 0, 0, 1)
      most = Math.max(most, ++steps)
    },
    check: () => t.true(most > 0 && most <= 40, `${most} steps came in one turn`),
  }
}

for (const [name, call] of Object.entries({
  gets: (store) => store.get(1),
  'calls of has': (store) => store.has(1),
  'calls of getMany': (store) => store.getMany([1]),
  'short scans': (store) => store.values().toArray(),
  'index lookups': (store) => store.by('n').get(1),
  queries: (store) => store.query().first(),
  puts: (store) => store.put(2, { n: 2 }),
})) {
  eachEngine(`the event loop turns during a loop of ${name} in a transaction`, async (t, db) => {
    const store = await db.store('notes', { indexes: { n: 'n' } })
    await store.put(1, { n: 1 })
    const { step, check } = stepCounter(t)
    await db.transaction(async (tx) => {
      for (const _ of times(60)) step(await call(store.in(tx)))
    })
    check()
  })
}

eachEngine('a long sort gives the event loop turns, and keeps ties in key order', async (t, db) => {
  const store = await db.store('notes')
  const rows = times(6000, (key) => [key, (key * 7919) % 100])
  await store.putMany(rows)
  const { step, check } = stepCounter(t)
  let comparisons = 0
  const slowly = (a, b) => {
    if (++comparisons % 600 === 0) step()
    return a - b
  }
  const expected = rows.toSorted((a, b) => a[1] - b[1])
  t.deepEqual(await store.query().sort(slowly).toArray(), expected)
  t.deepEqual(await store.query().sort(slowly).limit(1500).toArray(), expected.slice(0, 1500))
  check()
})

for (const [name, count, size] of [
  ['many keys', 10_000, 1],
  ['large values', 50, 200_000],
]) {
  eachEngine(`a getMany of ${name} reads the keys as given, on one snapshot`, async (t, db) => {
    const store = await db.store('notes')
    const values = times(count, (n) => `${n}`.padEnd(size))
    await store.putMany(values.map((value, n) => [['k', n], value]))
    const keys = times(count + 1, (n) => ['k', n])
    let reading
    await db.transaction((tx) => {
      reading = store.in(tx).getMany(keys)
      keys[count - 1][1] = 0
      return store.in(tx).delete(['k', count - 2])
    })
    t.deepEqual(await reading, [...values, undefined])

    reading = store.getMany(keys)
    await db.close()
    t.deepEqual((await reading).slice(-4), [values.at(-3), undefined, values[0], undefined])
  })
}

eachEngine(
  'a lookup under a prefix finds its rows among many others, in both directions',
  async (t, db, { sync }) => {
    const store = await db.store('orders', { indexes: { group: 'group', serial: 'serial' } })
    const tenantOf = (n) => (n % 9001 === 100 ? 'm' : ['a', 'm\0', 'z'][n % 3])
    await store.putMany(times(19_000, (n) => [[tenantOf(n), n], { group: n % 5, serial: n }]))
    await store.put('m', { group: 1, serial: 0 })
    for (const index of ['group', 'serial'].map((name) => store.under('m').by(name))) {
      t.deepEqual(await keysOf(index), [100, 9101, 18_102])
      if (sync) t.deepEqual(plain([...index.keys({ reverse: true })]), [18_102, 9101, 100])
      t.deepEqual(await keysOf(index, { gt: 0, reverse: true, limit: 1 }), [18_102])
      t.is(await index.count(), 3)
    }
    t.is((await store.under('m').by('group').get(2)).serial, 18_102)
    t.is(await store.under('n').by('serial').get(5), undefined)
    t.deepEqual(await keysOf(store.under('n').by('serial')), [])
    t.is(await db.view((tx) => store.in(tx).under('m').by('serial').count()), 3)
  },
)

eachEngine('the slow calls of a large transaction keep their place among its others', async (t, db) => {
  const store = await db.store('notes')
  const answers = await db.transaction((tx) => {
    const inside = store.in(tx)
    return Promise.all([
      inside.putMany(times(10_000, (key) => [key, 'old'])),
      inside.get(1),
      inside.put(1, 'new'),
      inside.count({ gte: 0 }),
      inside.deleteMany(times(500, (key) => key + 2)),
      inside.get(2),
      inside.clear({ gte: 600 }),
      inside.count({ gte: 0 }),
      inside.put(700, 'last'),
    ])
  })
  t.deepEqual(answers.filter(Boolean), ['old', 10_000, 500, 100])
  t.is(await store.count(), 101)
})

eachEngine('a deleteDeep of thousands is one commit, which a late veto cancels', async (t, db) => {
  const nodes = await db.store('nodes')
  const children = await relation(db, 'children', { from: nodes, to: nodes })
  await nodes.putMany(times(1500).entries())
  await children.addMany(times(1499, (n) => ({ from: 0, to: n + 1 })))
  const veto = new Error('keep the last')
  const allow = nodes.before('delete', ({ key }) => key === 1499 && Promise.reject(veto))
  await t.throwsAsync(deleteDeep(nodes, 0), { is: veto })
  t.deepEqual([await nodes.count(), await children.count()], [1500, 1499])
  allow()
  t.is(await deleteDeep(nodes, 0), 1500)
  t.deepEqual([await nodes.count(), await children.count()], [0, 0])
})

for (const when of ['before', 'after']) {
  test(`scans, sorts and watchers end when timers are mocked ${when} the import`, (t) => {
    const steps = ["require('node:test').mock.timers.enable()", "const { open } = require('cairnkv')"]
    const program = `${(when === 'before' ? steps : steps.toReversed()).join('\n')}
      open({ engine: 'memory' }).then(async (db) => {
        const store = await db.store('notes')
        const feed = store.watch()
        await store.putMany(Array.from({ length: 5000 }, (_, key) => [key, { n: -key }]))
        for await (const { key } of feed) if (key === 4999) break
        console.log((await store.query().sort('n').toArray()).length)
      })`
    const output = execFileSync(process.execPath, ['--no-warnings', '-e', program], { encoding: 'utf8' })
    t.is(output.trim(), '5000')
  })
}
