// The ten anomalies of the Hermitage suite, each as a fixed interleaving.
import { contents, keysOf, outcome, storeWith } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const initial = { x: { n: 10 }, y: { n: 20 } }
const options = { indexes: { n: 'n' }, cache: { maxEntries: 10 } }

/** One session of a script. Each read goes by key, by scan and by index, and the three must agree. */
function session(t, store, tx) {
  const rows = store.in(tx)
  return {
    rows,
    set: (key, n) => rows.put(key, { n }),
    async read(key) {
      const { n } = await rows.get(key)
      t.deepEqual(await rows.values({ gte: key, lte: key }).toArray(), [{ n }])
      t.deepEqual(await keysOf(rows.by('n'), { eq: n }), [key])
      return n
    },
    async where(accepts) {
      const query = rows.query().filter(({ n }) => accepts(n))
      return (await query.toArray()).map(([key]) => key)
    },
    commit: () => outcome(tx.commit()),
    discard: () => tx.discard(),
  }
}

const anomalies = {
  async 'G0: writes of two transactions are ordered alike on every key'(t, begin) {
    const [one, two] = [await begin(), await begin()]
    await one.set('x', 11)
    await two.set('x', 12)
    await one.set('y', 21)
    t.is(await one.commit(), 'ok')
    const between = await begin()
    await two.set('y', 22)
    t.is(await two.commit(), 'ok')
    t.deepEqual([await between.read('x'), await between.read('y')], [11, 21])
    return { x: 12, y: 22 }
  },

  async 'G1a: a write that is discarded is never read'(t, begin) {
    const [one, two] = [await begin(), await begin()]
    await one.set('x', 101)
    t.deepEqual([await one.read('x'), await two.read('x')], [101, 10])
    await one.discard()
    t.is(await two.read('x'), 10)
    await two.set('y', 21)
    t.is(await two.commit(), 'ok')
    return { x: 10, y: 21 }
  },

  async 'G1b: a write that its own transaction replaces is never read'(t, begin) {
    const [one, two] = [await begin(), await begin()]
    await one.set('x', 101)
    t.deepEqual([await one.read('x'), await two.read('x')], [101, 10])
    await one.set('x', 11)
    t.is(await one.commit(), 'ok')
    t.deepEqual([await two.read('x'), await (await begin()).read('x')], [10, 11])
    return { x: 11, y: 20 }
  },

  async 'G1c: two transactions do not each read what the other wrote'(t, begin) {
    const [one, two] = [await begin(), await begin()]
    await one.set('x', 11)
    await two.set('y', 22)
    t.deepEqual([await one.read('y'), await two.read('x')], [20, 10])
    t.deepEqual([await one.commit(), await two.commit()], ['ok', 'CONFLICT'])
    return { x: 11, y: 20 }
  },

  async 'OTV: a transaction that was seen does not vanish'(t, begin) {
    const [one, two] = [await begin(), await begin()]
    await one.set('x', 11)
    await one.set('y', 19)
    await two.set('x', 12)
    t.is(await one.commit(), 'ok')
    const three = await begin()
    t.is(await three.read('x'), 11)
    await two.set('y', 18)
    t.is(await two.commit(), 'ok')
    t.deepEqual([await three.read('y'), await three.read('x'), await three.commit()], [19, 11, 'ok'])
    return { x: 12, y: 18 }
  },

  async 'PMP: a predicate keeps its matches, and a write based on old ones fails'(t, begin) {
    const [one, two] = [await begin(), await begin()]
    t.deepEqual(await one.where((n) => n === 30), [])
    await two.set('z', 30)
    t.is(await two.commit(), 'ok')
    t.deepEqual(await one.where((n) => n % 3 === 0), [])
    await one.rows.deleteMany(await one.where((n) => n >= 20))
    t.is(await one.commit(), 'CONFLICT')
    return { x: 10, y: 20, z: 30 }
  },

  async 'P4: an update is not lost, even to one that writes the same value'(t, begin) {
    const [one, two] = [await begin(), await begin()]
    for (const each of [one, two]) await each.set('x', (await each.read('x')) + 1)
    t.deepEqual([await one.commit(), await two.commit()], ['ok', 'CONFLICT'])
    return { x: 11, y: 20 }
  },

  async 'G-single: reads on both sides of a commit are not skewed'(t, begin) {
    const [reader, writer, mover] = [await begin(), await begin(), await begin()]
    t.deepEqual([await reader.read('x'), await writer.read('x')], [10, 10])
    await mover.set('x', 12)
    await mover.set('y', 18)
    t.is(await mover.commit(), 'ok')
    t.deepEqual([await reader.read('y'), await reader.commit()], [20, 'ok'])
    t.true(await writer.rows.delete('y'))
    t.is(await writer.commit(), 'CONFLICT')
    return { x: 12, y: 18 }
  },

  async 'G2-item: two transactions that read both keys cannot each write one'(t, begin) {
    const [one, two] = [await begin(), await begin()]
    for (const each of [one, two]) t.is((await each.read('x')) + (await each.read('y')), 30)
    await one.set('x', -10)
    await two.set('y', 0)
    t.deepEqual([await two.commit(), await one.commit()], ['ok', 'CONFLICT'])
    return { x: 10, y: 0 }
  },

  async 'G2: two transactions that found no match cannot each add one'(t, begin) {
    const [one, two] = [await begin(), await begin()]
    for (const each of [one, two]) t.deepEqual(await each.where((n) => n % 3 === 0), [])
    await one.set('v', 30)
    await two.set('w', 42)
    t.deepEqual(await Promise.all([one.commit(), two.commit()]).then((ends) => ends.toSorted()), [
      'CONFLICT',
      'ok',
    ])
    const [winner] = await (await begin()).where((n) => n % 3 === 0)
    return { x: 10, y: 20, [winner]: { v: 30, w: 42 }[winner] }
  },

  async 'G2: a cycle that only a read-only transaction closes is broken too'(t, begin) {
    const [one, two] = [await begin(), await begin()]
    t.deepEqual([await one.read('x'), await one.read('y')], [10, 20])
    await two.set('y', 25)
    t.is(await two.commit(), 'ok')
    const three = await begin()
    t.deepEqual([await three.read('x'), await three.read('y'), await three.commit()], [10, 25, 'ok'])
    await one.set('x', 0)
    t.is(await one.commit(), 'CONFLICT')
    return { x: 10, y: 25 }
  },
}

for (const [title, script] of Object.entries(anomalies)) {
  eachEngine(title, async (t, db) => {
    const store = await storeWith(db, 'rows', initial, options)
    const expected = await script(t, async () => session(t, store, await db.begin()))
    const records = Object.entries(expected).map(([key, n]) => [key, { n }])
    t.deepEqual(await contents(store), Object.fromEntries(records))
  })
}
