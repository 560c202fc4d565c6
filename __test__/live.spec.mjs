import { execFile } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { batch, live, observe, saved } from 'cairnkv/live'
import { z } from 'zod'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

async function until(condition) {
  const deadline = Date.now() + 20_000
  while (!(await condition())) {
    if (Date.now() > deadline) throw new Error(`this never held: ${condition}`)
    await sleep(2)
  }
}

async function setUp(db, storeOptions, options) {
  const errors = []
  const onError = (error) => errors.push(error)
  const [store, hobbyStore] = [await db.store('people', storeOptions), await db.store('hobbies')]
  const hobbies = live(hobbyStore, { onError })
  const people = live(store, {
    key: 'id',
    onError,
    children: { hobbies },
    references: { boss: () => people },
    ...options,
  })
  return { db, store, hobbyStore, people, hobbies, errors }
}

function check(title, body, storeOptions, options) {
  inMode('btree', title, async (t) => {
    t.timeout(30_000)
    const db = await openForTest(t, temporaryDirectory(t), { durability: 'relaxed' })
    await body(t, await setUp(db, storeOptions, options))
  })
}

function changesOf(object) {
  const heard = []
  observe(object, { '*': (value, _, { path, origin }) => heard.push([path.join('.'), value, origin]) })
  return heard
}

function membership(set) {
  const heard = []
  for (const event of ['add', 'remove'])
    set.on(event, (object) => heard.push(`${event} ${object.id ?? object.title}`))
  return heard
}

/** Resolves once the set has heard every earlier commit. */
async function drain({ store, people }) {
  const id = `marker ${Math.random()}`
  const marker = await people.add({ id })
  await store.put(id, { id, heard: true })
  await until(() => marker.heard)
  await people.remove(id)
}

eachEngine(
  'an assignment runs its handler, then the catch-all, and is stored; an equal one does nothing',
  async (t, db) => {
    const world = await setUp(db)
    const p = await world.people.add({ id: 'p', name: 'A' })
    const calls = []
    observe(p, {
      '*': (...args) => calls.push(['*', ...args.slice(0, 2)]),
      name: (...args) => calls.push(args.slice(0, 2)),
    })
    p.name = 'B'
    await saved(p)
    const entry = await world.store.getEntry('p')
    t.is(entry.value.name, 'B')
    p.name = 'B'
    await saved(p)
    await drain(world)
    t.deepEqual(calls, [
      ['B', 'A'],
      ['*', 'B', 'A'],
    ])
    t.deepEqual(await world.store.getEntry('p'), entry)
  },
)

eachEngine(
  "a child's change is one update of its parent, with the whole path, and only the child is written",
  async (t, db) => {
    const { people, hobbies, store, hobbyStore, errors } = await setUp(db)
    const p = await people.add({ id: 'p', title: 'own' })
    const h = await p.hobbies.add({ title: 'chess' })
    const [before, heard] = [await store.getEntry('p'), []]
    people.on('update', (object, { path }) => heard.push([object === p, path]))
    observe(p, { title: () => heard.push('title') })
    h.title = 'go'
    await saved(h)
    t.deepEqual(heard, [[true, ['hobbies', hobbies.keyOf(h), 'title']]])
    t.deepEqual(await store.getEntry('p'), before)
    t.deepEqual(await hobbyStore.get(hobbies.keyOf(h)), { title: 'go' })
    t.deepEqual(errors, [])
  },
)

eachEngine(
  'closing the database stores a pending assignment',
  async (t, db, { reopen }) => {
    const { people, errors } = await setUp(db)
    const p = await people.add({ id: 'p', n: 1 })
    p.n = 2
    await sleep(0)
    p.n = 3
    t.is((await (await (await reopen()).store('people')).get('p')).n, 3)
    await saved(p)
    t.deepEqual([p.n, errors], [3, []])
  },
  { needs: ['durable'] },
)

inMode('btree', 'a process with a live set exits by itself, after its assignment is stored', async (t) => {
  const path = temporaryDirectory(t)
  const program = `require('cairnkv').open(process.argv[1]).then(async (db) => {
    const set = require('cairnkv/live').live(await db.store('people'), { key: 'id', children: { friends: () => set } })
    const p = await set.add({ id: 'p' })
    await p.friends.add(p)
    p.n = 2
  })`
  await promisify(execFile)(process.execPath, ['-e', program, path])
  t.is((await (await (await openForTest(t, path)).store('people')).get('p')).n, 2)
})

check(
  'changes at any depth in one tick are one write, which keeps the expiry',
  async (t, { people, store }) => {
    await store.put(
      'p',
      { id: 'p', list: [{ n: 2 }], tags: new Set(), map: new Map([['k', { n: 1 }]]), gone: 1 },
      { ttl: 1e6 },
    )
    const [{ expiresAt }, p] = [await store.getEntry('p'), await people.get('p')]
    let writes = 0
    store.after('update', () => writes++)
    const [heard, [item]] = [changesOf(p), p.list]
    p.list.unshift({ n: 1 })
    item.n = 3
    p.tags.add('x')
    p.map.get('k').n = 2
    delete p.gone
    await saved(p)
    t.deepEqual(
      heard.map(([path]) => path),
      ['list', 'list.1.n', 'tags', 'map.k.n', 'gone'],
    )
    t.like(await store.getEntry('p'), { expiresAt })
    t.deepEqual(await store.get('p'), {
      id: 'p',
      list: [{ n: 1 }, { n: 3 }],
      tags: new Set(['x']),
      map: new Map([['k', { n: 2 }]]),
    })
    t.is(writes, 1)
  },
)

check(
  'a replaced object is not heard, and one put in two places is copied',
  async (t, { people, store }) => {
    const p = await people.add({ id: 'p', home: { name: 'a' } })
    const old = p.home
    p.home = { name: 'b' }
    const heard = changesOf(p)
    observe(p, { name: () => heard.push('name') })
    old.name = 'c'
    t.deepEqual(heard, [])
    p.work = p.home
    p.work.name = 'd'
    t.is(heard.length, 2)
    p.pair = [old, old]
    old.name = 'e'
    await saved(p)
    t.deepEqual(await store.get('p'), {
      id: 'p',
      home: { name: 'b' },
      work: { name: 'd' },
      pair: [{ name: 'e' }, { name: 'c' }],
    })
  },
  { cache: { maxEntries: 10 } },
)

check('__proto__ is a field like any other', async (t, { people, store }) => {
  const p = await people.add({ id: 'p' })
  p['__proto__'] = { admin: true }
  await saved(p)
  p['__proto__'].admin = 1
  await saved(p)
  t.is(p.admin, undefined)
  t.is(JSON.stringify(await store.get('p')), '{"id":"p","__proto__":{"admin":1}}')
})

check(
  'two writers of different paths both keep their change, and neither hears an echo',
  async (t, world) => {
    const ours = await world.people.add({ id: 'p', at: { x: 0, y: 0 }, tags: new Set() })
    const theirs = await live(world.store).get('p')
    const heard = changesOf(ours)
    for (let round = 1; round <= 20; round++) {
      ours.at.x = round
      theirs.at.y = round
      await sleep(round % 2)
      t.is(ours.at.x, round)
    }
    await Promise.all([saved(ours), saved(theirs)])
    await drain(world)
    t.deepEqual(
      heard.filter(([path]) => path === 'at.x').map(([, , origin]) => origin),
      Array(20).fill('local'),
    )
    t.deepEqual(
      heard.findLast(([path]) => path === 'at.y'),
      ['at.y', 20, 'stored'],
    )
    ours.tags.add('a')
    theirs.tags.add('b')
    await Promise.all([saved(ours), saved(theirs)])
    t.deepEqual(await world.store.get('p'), { id: 'p', at: { x: 20, y: 20 }, tags: new Set(['a', 'b']) })
  },
)

check(
  'a refused write is reported and undone, and a schema has the last word',
  async (t, { people, store, errors }) => {
    await people.add({ id: 'q', name: 'taken' })
    const p = await people.add({ id: 'p', name: ' a ' })
    const heard = changesOf(p)
    store.before('update', ({ value }) => {
      if (value.name === 'veto') throw Object.assign(new Error('no'), { code: 'VETO' })
    })
    for (const [name, code] of [
      [5, 'INVALID_VALUE'],
      ['taken', 'UNIQUE_VIOLATION'],
      ['veto', 'VETO'],
    ]) {
      p.name = name
      await t.throwsAsync(saved(p), { code })
      t.deepEqual([p.name, heard.at(-1), errors.pop().code], ['a', ['name', 'a', 'undo'], code])
    }
    p.name = ' b '
    await saved(p)
    t.deepEqual(heard.at(-1), ['name', 'b', 'stored'])
  },
  {
    schema: z.object({ id: z.string(), name: z.string().trim() }),
    indexes: { name: { on: 'name', unique: true } },
  },
)

check(
  'one key gives one object, with defaults of its own, and listeners hear each move once',
  async (t, world) => {
    const { people, store } = world
    const heard = membership(people)
    const [p, again] = await Promise.all([people.getOrCreate('p'), people.getOrCreate('p')])
    t.is(p, again)
    p.tags.push(1)
    await store.put('q', { id: 'q' })
    t.deepEqual((await people.find(({ id }) => id === 'q')).tags, [])
    t.deepEqual([await people.size(), await people.has(p)], [2, true])
    await until(() => heard.length === 2)
    t.deepEqual(
      [await people.remove(p), await people.remove(p), await people.get('p')],
      [true, false, undefined],
    )
    await drain(world)
    t.deepEqual(
      heard.filter((line) => !line.includes('marker')),
      ['add p', 'add q', 'remove p'],
    )
  },
  {},
  { defaults: { tags: [] } },
)

check(
  'deletion, clearing and expiry remove a held object, and a new record revives it',
  async (t, { people, store }) => {
    const p = await people.add({ id: 'p' })
    const heard = membership(people)
    const expire = async () => (await store.expire('p', 1), until(async () => !(await people.get('p'))))
    for (const end of [() => store.delete('p'), () => store.clear(), expire]) {
      await end()
      await until(() => heard.length > 0)
      t.throws(() => (p.n = 1), { code: 'NOT_FOUND' })
      await store.put('p', { id: 'p', n: 2 })
      await until(() => heard.at(-1) === 'add p')
      t.deepEqual(heard.splice(0), ['remove p', 'add p'])
      t.is(await people.get('p'), p)
    }
  },
)

check(
  'a set that falls behind reads its objects again',
  async (t, { db, store, people, errors }) => {
    const [p, q] = [await people.add({ id: 'p' }), await people.add({ id: 'q' })]
    const heard = changesOf(p)
    // A watcher overflows only if a second group of commits comes before the event loop has taken the first.
    const holdEventLoop = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 150)
    const first = store.put('p', { id: 'p', n: -1 })
    holdEventLoop()
    const writes = Promise.all([
      first,
      ...Array.from({ length: 200 }, (_, n) => db.transaction((tx) => store.in(tx).put(n, { id: n }))),
      ...Array.from({ length: 200 }, (_, n) => store.put('p', { id: 'p', n })),
      store.delete('q'),
    ])
    holdEventLoop()
    await writes
    await until(() => p.n === 199)
    await until(() => {
      try {
        q.n = Math.random()
      } catch (error) {
        return error.code === 'NOT_FOUND'
      }
    })
    t.true(heard.length < 200)
    t.deepEqual(
      errors.filter(({ code }) => code !== 'NOT_FOUND'),
      [],
    )
  },
  {},
  { buffer: 1 },
)

check('a commit that is heard while the object is being read is not lost', async (t, world) => {
  const { store, people } = world
  await store.put('p', { id: 'p', n: 1 })
  const stop = store.after('get', async () => {
    stop()
    await store.put('p', { id: 'p', n: 2 })
    await drain(world)
  })
  t.is((await people.get('p')).n, 2)
})

check('an object is collected unless it is observed', async (t, { people, store }) => {
  setFlagsFromString('--expose-gc')
  const collect = runInNewContext('gc')
  const heard = await people.add({ id: 'kept' }).then(changesOf)
  const loose = await people.add({ id: 'loose' }).then((object) => ((object.n = 1), new WeakRef(object)))
  await until(async () => (await sleep(1), collect(), !loose.deref()))
  t.is((await store.get('loose')).n, 1)
  await store.put('kept', { id: 'kept', n: 1 })
  await until(() => heard.length > 0)
  t.deepEqual(heard, [['n', 1, 'stored']])
})

check('opening a set or a child set reads nothing, and sizes are counts', async (t, { db }) => {
  let decoded = 0
  const codec = {
    name: 'counted',
    encode: (value) => Buffer.from(JSON.stringify(value)),
    decode: (bytes) => (decoded++, JSON.parse(Buffer.from(bytes))),
  }
  const [parents, items] = [
    await db.store('parents'),
    await db.store('items', { codec, indexes: { n: 'n' } }),
  ]
  const writers = [live(items)]
  writers.push(live(parents, { children: { items: writers[0] } }))
  const first = await writers[1].getOrCreate('p')
  for (let n = 0; n < 10; n++) await first.items.add({ n })
  for (const set of writers) await set.close()
  decoded = 0
  const set = live(items)
  const p = await live(parents, { children: { items: set } }).get('p')
  t.deepEqual([await set.size(), await p.items.size(), decoded], [10, 10, 0])
  const view = set.where('n', '==', 3)
  t.deepEqual([await view.toArray(), (await view.explain()).index], [[{ n: 3 }], 'n'])
  t.true(decoded <= 2)
})

check('an edit moves an object into and out of a view', async (t, { people, store }) => {
  const p = await people.add({ id: 'p', age: 17 })
  const adults = people.where('age', '>=', 18)
  const heard = membership(adults)
  p.age = 18
  t.deepEqual([await adults.toArray(), await adults.size(), await adults.has(p)], [[p], 1, true])
  await saved(p)
  p.age = 3
  t.is(await adults.size(), 0)
  await saved(p)
  await store.put('p', { id: 'p', age: 40 })
  await until(() => p.age === 40)
  t.deepEqual(heard, ['add p', 'remove p', 'add p'])
})

check('a child that leaves one parent stays with the other', async (t, { people, hobbies, errors }) => {
  const [p1, p2] = [await people.add({ id: 1 }), await people.add({ id: 2 })]
  const moves = membership(p2.hobbies)
  const h = await p2.hobbies.add(await p1.hobbies.add({ title: 'go' }))
  t.true(await p1.hobbies.remove(h))
  const heard = [changesOf(p1), changesOf(p2)]
  h.level = 1
  t.deepEqual([heard[0].length, heard[1].length, await p1.hobbies.size()], [0, 1, 0])
  t.is((await p2.hobbies.toArray())[0], h)
  await hobbies.remove(h)
  await until(() => moves.length === 2)
  t.deepEqual([moves, errors], [['add go', 'remove go'], []])
})

check('a reference points at one object, also in a cycle, and empties with it', async (t, { people }) => {
  const [a, b] = [await people.add({ id: 'a' }), await people.add({ id: 'b' })]
  await a.boss.set(a)
  await a.boss.set(b)
  await b.boss.set(a)
  const heard = changesOf(a)
  b.n = 1
  t.deepEqual(heard, [['boss.n', 1, 'local']])
  t.is(await a.boss.get(), b)
  await people.remove(b)
  t.is(await a.boss.get(), undefined)
})

eachEngine('a batch defers its handlers, and one that throws undoes it, newest first', async (t, db) => {
  const { people, store } = await setUp(db)
  const p = await people.add({ id: 'p', a: 1, b: 1, c: 1 })
  const [log, stop] = [[], new Error('stop')]
  const handler = (field) => (value, previous) => {
    log.push(`${field} ${previous}>${value}`)
    if (field === 'b' && value === 3) throw stop
  }
  observe(p, { a: handler('a'), b: handler('b'), c: handler('c') })
  const assign = (n) => batch(() => (Object.assign(p, { a: n, b: n, c: n }), log.push('body')))
  await t.throwsAsync(assign(3), { is: stop })
  t.deepEqual(log.splice(0), ['body', 'a 1>3', 'b 1>3', 'b 3>1', 'a 3>1'])
  for (const each of [p, await store.get('p')]) t.deepEqual(each, { id: 'p', a: 1, b: 1, c: 1 })
  await assign(2)
  t.deepEqual(log, ['body', 'a 1>2', 'b 1>2', 'c 1>2'])
  t.deepEqual(await store.get('p'), { id: 'p', a: 2, b: 2, c: 2 })
})

check('a batch adds, links and removes in one commit, or not at all', async (t, world) => {
  const { people, hobbies, store, hobbyStore, errors } = world
  const [p, q] = [await people.add({ id: 'p', n: 1 }), await people.add({ id: 'q' })]
  const heard = [membership(people), membership(p.hobbies)]
  const state = async () => [p.n, await people.has(q), await hobbies.size(), await p.hobbies.size()]
  const work = async () => {
    p.n = 2
    const h = await p.hobbies.add({ title: 'chess' })
    h.level = 1
    await people.remove(q)
    t.deepEqual(await state(), [2, false, 1, 1])
  }
  const stop = new Error('stop')
  await t.throwsAsync(
    batch(() => work().then(() => Promise.reject(stop))),
    { is: stop },
  )
  t.deepEqual(
    [await state(), heard],
    [
      [1, true, 0, 0],
      [[], []],
    ],
  )
  const allow = store.before('delete', () => Promise.reject(stop))
  await t.throwsAsync(batch(work), { is: stop })
  t.deepEqual(await state(), [1, true, 0, 0])
  t.deepEqual(
    heard.map((each) => each.splice(0)),
    [
      ['remove q', 'add q'],
      ['add chess', 'remove chess'],
    ],
  )
  allow()
  await batch(work)
  t.deepEqual(await state(), [2, false, 1, 1])
  t.like((await hobbyStore.records().toArray())[0], {
    value: { level: 1 },
    version: (await store.getEntry('p')).version,
  })
  await drain(world)
  t.deepEqual(
    [heard[0].filter((line) => !line.includes('marker')), heard[1], errors],
    [['remove q'], ['add chess'], []],
  )
})

check(
  'an assignment beside a batch is stored alone, and outlives its failure',
  async (t, { people, store }) => {
    const p = await people.add({ id: 'p', a: 1, b: 1 })
    let fail
    const running = batch(() => ((p.a = 2), new Promise((_, reject) => (fail = reject))))
    p.b = 2
    await until(async () => (await store.get('p')).b === 2)
    fail(new Error('stop'))
    await t.throwsAsync(running, { message: 'stop' })
    for (const each of [p, await store.get('p')]) t.deepEqual(each, { id: 'p', a: 1, b: 2 })
  },
)

check('bad input gets a coded error and changes nothing', async (t, { people, hobbies, store }) => {
  const p = await people.add({ id: 'p' })
  const cycle = {}
  cycle.self = cycle
  t.throws(() => live({}), { code: 'INVALID_OPTION' })
  t.throws(() => live(store, { kye: 'id' }), { code: 'INVALID_OPTION' })
  t.throws(() => observe({}, {}), { code: 'INVALID_OPTION' })
  t.throws(() => people.on('change', () => {}), { code: 'INVALID_OPTION' })
  t.throws(() => (p.id = 'q'), { code: 'INVALID_KEY' })
  for (const change of [() => (p.x = cycle), () => (p.hobbies = []), () => Object.freeze(p)])
    t.throws(change, { code: 'INVALID_VALUE' })
  await t.throwsAsync(people.add({ id: 'p' }), { code: 'KEY_EXISTS' })
  await t.throwsAsync(people.add({}), { code: 'INVALID_KEY' })
  await t.throwsAsync(hobbies.remove(p), { code: 'INVALID_VALUE' })
  await t.throwsAsync(
    batch(() => ((p.n = 1), saved(p))),
    { code: 'INVALID_OPTION' },
  )
  await people.close()
  t.throws(() => (p.n = 1), { code: 'CLOSED' })
  t.deepEqual(p, { id: 'p' })
})

check('a key that one commit clears and writes again stays live', async (t, { db, people, store }) => {
  const p = await people.add({ id: 'p', n: 1 })
  await db.transaction(async (tx) => {
    await store.in(tx).clear()
    await store.in(tx).put('p', { id: 'p', n: 2 })
  })
  await until(() => p.n === 2)
  t.is(await people.get('p'), p)
})
