import assert from 'node:assert/strict'
import { batch, live, observe, saved } from 'cairnkv/live'
import fc from 'fast-check'
import { eachEngine, inMode, openForTest } from './support/modes.mjs'

function check(title, fields, body) {
  inMode('memory', title, async (t) => {
    const store = await (await openForTest(t, { engine: 'memory' })).store('things')
    const set = live(store, { key: 'id', onError: () => {} })
    const p = await set.add({ id: 'p', ...fields })
    const stored = async () => (await saved(p), store.get('p'))
    const elsewhere = async (change) => {
      await store.update('p', (value) => (change(value), value))
      await set.get('p')
    }
    await body(t, p, { stored, elsewhere })
  })
}

/** A form in which order, holes, -0 and types all count. */
function shape(value, hole = 'hole') {
  const inner = (item) => shape(item, hole)
  if (Array.isArray(value)) return Array.from(value, (item, at) => (at in value ? inner(item) : hole))
  if (value instanceof Map) return { map: [...value].map(inner) }
  if (value instanceof Set) return { set: [...value].map(inner) }
  if (value instanceof Date || ArrayBuffer.isView(value)) return structuredClone(value)
  return typeof value === 'object' && value !== null ? { fields: Object.entries(value).map(inner) } : value
}

const primitive = fc.constantFrom(0, -0, 1, 2, 3, NaN, 'a', 'b', null, undefined)
const item = fc.oneof(
  { arbitrary: primitive, weight: 2 },
  fc.constantFrom({ n: 1 }, { n: 2 }, [1], new Set([1, 2]), new Map([[1, 2]]), new Date(5), Uint8Array.of(1)),
)
const pick = (all, at) => [...all][at % 5]
const byShape = (a, b) => JSON.stringify(shape(a)).localeCompare(JSON.stringify(shape(b)))

/** Each takes a record, two small numbers, a new item and what its side holds on to. */
const operations = {
  push: ({ list }, _i, _j, x) => [list.push(x), list.indexOf(x), list.includes(x)],
  unshift: ({ list }, _i, _j, x) => list.unshift(x),
  pop: ({ list }) => list.pop(),
  shift: ({ list }) => list.shift(),
  splice: ({ list }, i, j, x) => list.splice(i - 2, j % 3, x),
  sort: ({ list }) => list.sort(byShape) === list,
  reverse: ({ list }) => list.reverse() === list,
  fill: ({ list }, i, j) => list.fill(j % 2 ? undefined : -0, i, j) === list,
  copyWithin: ({ list }, i, j) => list.some((x) => x instanceof Object) || list.copyWithin(i, j) === list,
  resize: ({ list }, i) => (list.length = i),
  assign: ({ list }, i, _j, x) => void (list[i] = typeof x === 'object' ? i : x),
  hole: ({ list }, i) => delete list[i],
  swap: ({ list }, i, j) => void ([list[i], list[j]] = [list[j], list[i]]),
  filter: (record, i) => void (record.list = record.list.filter((_, at) => at !== i)),
  add: ({ set }, _i, _j, x) => [set.add(x).add(x) === set, set.has(x), set.size],
  delete: ({ set }, i) => set.delete(pick(set, i)),
  addAndDelete: ({ set }, _i, _j, x) => set.add(x).delete(x),
  addAgain: ({ set }, i, _j, _x, _held, x = pick(set, i)) => set.delete(x) && set.add(x).size,
  put: ({ map }, i, _j, x) => [map.set(x, { n: i }) === map, map.get(x), map.size],
  replace: ({ map }, i, j) => map.set(pick(map.keys(), i), j).size,
  remove: ({ map }, i) => map.delete(pick(map.keys(), i)),
  putAgain: ({ map }, i) => {
    const [key, value] = pick(map, i) ?? []
    return map.delete(key) && map.set(key, value).size
  },
  clear: (record, i) => record[i % 2 ? 'set' : 'map'].clear(),
  prune: (record, i, j) => {
    const visited = []
    record[i % 2 ? 'set' : 'map'].forEach(
      (_, slot, all) => visited.push(slot) % 3 === j % 3 && all.delete(slot),
    )
    return visited
  },
  fieldAgain: (record, i) => delete record.fields[`f${i % 3}`] && (record.fields[`f${i % 3}`] = i % 3),
  hold: (record, i, j, _x, held) =>
    void (held.item = pick(record[['list', 'set', 'map'][j % 3]].values(), i)),
  find: ({ list, set }, _i, _j, _x, { item: x }) => [list.indexOf(x), set.has(x)],
  edit: (_record, i, _j, _x, { item: x }) => {
    if (x instanceof Set) x.add(i)
    else if (x instanceof Map) x.set(i, i)
    else if (x instanceof Date) x.setTime(i)
    else if (x instanceof Object) x['n' in x ? 'n' : 0] = i
  },
  iterate: (record, i, j, _x, held) =>
    void (held.iterator = record[i % 2 ? 'set' : 'map'][['keys', 'values', 'entries'][j % 3]]()),
  next: (_record, _i, _j, _x, held) => held.iterator?.next(),
}

for (const [codec, hole] of [
  ['msgpack', undefined],
  ['v8', 'hole'],
]) {
  inMode(
    'memory',
    `random operations give and store what they do on plain values, in ${codec}`,
    async (t) => {
      const store = await (await openForTest(t, { engine: 'memory' })).store('things', { codec })
      const set = live(store)
      const name = fc.constantFrom(...Object.keys(operations), 'next', 'next', 'tick', 'save', 'elsewhere')
      const steps = fc.array(fc.tuple(name, fc.nat(5), fc.nat(5), item), { maxLength: 60, size: 'max' })
      const flat = (value) => (hole ? shape(value) : JSON.stringify(shape(value, null)))
      const property = fc.asyncProperty(steps, async (run) => {
        const plain = {
          fields: { f0: 0, f1: 1, f2: 2 },
          list: [{ n: 1 }, 2, new Set([1])],
          set: new Set([1, 2, 3]),
          map: new Map(Object.entries({ a: 1, b: { n: 1 }, c: 3 })),
          other: 0,
        }
        const object = await set.add(plain)
        const key = set.keyOf(object)
        const held = [{}, {}]
        for (const [step, i, j, x] of [...run, ['save']]) {
          if (step === 'tick') await Promise.resolve()
          else if (step === 'save') {
            await saved(object)
            assert.deepEqual(flat(await store.get(key)), flat(plain))
          } else if (step === 'elsewhere') {
            await store.update(key, (value) => ({ ...value, other: i }))
            await set.get(key)
            plain.other = i
          } else {
            const [got, wanted] = [object, plain].map((record, side) =>
              shape(operations[step](record, i, j, structuredClone(x), held[side])),
            )
            assert.deepEqual(got, wanted)
          }
          if (i !== 0 && step !== 'save') continue
          assert.deepEqual(shape(object), shape(plain))
        }
      })
      const seed = Number(process.env.SEED ?? 1)
      await t.notThrowsAsync(fc.assert(property, { seed, numRuns: 150, includeErrorInReport: true }))
    },
  )
}

eachEngine('deleting from a Set in a loop visits each item once, and its order is stored', async (t, db) => {
  const store = await db.store('things')
  const p = await live(store).getOrCreate('p', { set: new Set([1, 2, 3]) })
  const visited = []
  for (const n of p.set) if (visited.push(n) && n > 1) p.set.delete(n)
  t.deepEqual(visited, [1, 2, 3])
  await saved((p.set.add(2), p))
  p.set.delete(1)
  await saved((p.set.add(1), p))
  t.deepEqual([...(await store.get('p')).set], [2, 1])
})

check(
  'an iterator goes on across the change of another writer',
  { set: new Set([1, 2, 3]) },
  async (t, p, { elsewhere }) => {
    const iterator = p.set.values()
    t.is(iterator.next().value, 1)
    await elsewhere(({ set }) => set.add(4).delete(2))
    t.deepEqual([...iterator], [3, 4])
  },
)

check(
  'an item that makes way for an earlier one is not visited again',
  { set: new Set([1, 3, 4]) },
  async (t, p, { elsewhere }) => {
    const iterator = p.set.values()
    t.deepEqual([iterator.next().value, iterator.next().value], [1, 3])
    await elsewhere((value) => (value.set = new Set([1, 2, 3, 4])))
    t.deepEqual(
      [[...iterator], [...p.set]],
      [
        [2, 4],
        [1, 2, 3, 4],
      ],
    )
  },
)

check(
  'keys and items keep their identity when another writer adds one',
  { map: new Map(), set: new Set([{ n: 1 }, { n: 2 }]) },
  async (t, p, { stored, elsewhere }) => {
    const [key, [first]] = [{ k: 1 }, p.set]
    const value = p.map.set(key, { n: 1 }).get(key)
    await stored()
    await elsewhere(({ map, set }) => {
      map.set({ k: 2 }, 2)
      ;[...set.add({ n: 3 })][0].n = 5
    })
    t.is(p.map.get(key), value)
    t.deepEqual([p.map.size, p.set.has(first), first.n], [2, true, 5])
  },
)

check(
  'a loop over a nested Set is not restarted by a change of its array',
  { list: [new Set([1, 2])] },
  (t, p) => {
    const visited = []
    for (const n of p.list[0]) if (visited.push(n) < 5) p.list.push(n)
    t.deepEqual(visited, [1, 2])
  },
)

check(
  'swapped items are still the ones that are stored',
  { list: [{ n: 1 }, { n: 2 }] },
  async (t, p, { stored }) => {
    const [a, b] = p.list
    ;[p.list[0], p.list[1]] = [b, a]
    a.n = 10
    b.n = 20
    t.deepEqual((await stored()).list, [{ n: 20 }, { n: 10 }])
  },
)

check(
  'a failed batch puts back the order of a Map',
  { map: new Map(Object.entries({ a: 1, b: 2 })) },
  async (t, p) => {
    const failing = batch(() => {
      p.map.delete('a')
      throw new Error('no')
    })
    await t.throwsAsync(failing, { message: 'no' })
    t.deepEqual([...p.map.keys()], ['a', 'b'])
  },
)

check(
  'a Date that is changed in place is stored with the next write',
  { at: new Date(1) },
  async (t, p, { stored }) => {
    p.at.setTime(2)
    p.n = 1
    t.deepEqual(await stored(), { id: 'p', at: new Date(2), n: 1 })
  },
)

check('the methods of an observer are called on it, and its state is no handler', { name: 'a' }, (t, p) => {
  class Base {
    #heard = []
    count = 0
    get last() {
      return this.#heard.at(-1).trim()
    }
    name(value) {
      this.#heard.push(value)
    }
  }
  class Observer extends Base {
    '*'() {
      this.count++
    }
  }
  const observer = new Observer()
  observe(p, observer)
  Object.assign(p, { name: 'b', count: 1, constructor: 1, toString: 1 })
  t.deepEqual([observer.last, observer.count], ['b', 4])
})

inMode('memory', 'a loop over records or children visits each once, and none that was removed', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  const items = live(await db.store('items'), { key: 'id' })
  const p = await live(await db.store('lists'), { children: { items } }).getOrCreate('p')
  for (const id of [1, 2, 3, 4]) await p.items.add({ id })
  for (const collection of [p.items, items]) {
    const visited = []
    for await (const { id } of collection) {
      visited.push(id)
      for (const gone of [id, id + 1]) await collection.remove(gone)
    }
    t.deepEqual(visited, [1, 3])
  }
})

check(
  'an item stays itself when another writer edits it and appends',
  { list: [{ n: 1 }, { n: 2 }] },
  async (t, p, { elsewhere }) => {
    const [first] = p.list
    await elsewhere(({ list }) => (list[0].n = list.push({ n: 3 })))
    t.deepEqual([p.list.indexOf(first), first.n], [0, 3])
  },
)

inMode('memory', 'options may be the getters and methods of classes', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  const store = await db.store('people', { indexes: { name: { on: 'name', unique: true } } })
  class Defaults {
    get visits() {
      return 0
    }
  }
  class References {
    boss() {
      return people
    }
  }
  class Options {
    #errors
    defaults = new Defaults()
    references = new References()
    constructor(errors) {
      this.#errors = errors
    }
    onError({ code }) {
      this.#errors.push(code)
    }
  }
  const errors = []
  const people = live(store, new Options(errors))
  const [a, b] = [await people.add({ name: 'a' }), await people.add({ name: 'b' })]
  await a.boss.set(b)
  a.name = 'b'
  await t.throwsAsync(saved(a))
  t.deepEqual([a.visits, await a.boss.get(), errors], [0, b, ['UNIQUE_VIOLATION']])
})

inMode('memory', 'a key that is changed in place is refused and put back', async (t) => {
  const store = await (await openForTest(t, { engine: 'memory' })).store('things')
  const p = await live(store, { key: 'id', onError: () => {} }).add({ id: Uint8Array.of(1) })
  p.id[0] = 2
  await t.throwsAsync(saved(p), { code: 'INVALID_KEY' })
  t.deepEqual([p.id[0], (await store.get(Uint8Array.of(1))).id[0]], [1, 1])
})

inMode('memory', 'errors name the store and the whole key', async (t) => {
  const store = await (await openForTest(t, { engine: 'memory' })).store('things')
  const set = live(store.under('acme'), { key: 'id' })
  const p = await set.add({ id: 'p', list: [] })
  const about = { store: 'things', key: ['acme', 'p'] }
  const cycle = []
  cycle.push(cycle)
  t.like(await t.throwsAsync(set.add({ id: 'p' })), { code: 'KEY_EXISTS', ...about })
  for (const [code, change] of [
    ['INVALID_KEY', () => (p.id = 'q')],
    ['INVALID_VALUE', () => Object.freeze(p.list)],
    ['INVALID_VALUE', () => p.list.push(cycle)],
  ])
    t.like(t.throws(change), { code, ...about })
  await set.remove(p)
  t.like(
    t.throws(() => (p.n = 1)),
    { code: 'NOT_FOUND', ...about },
  )
})
