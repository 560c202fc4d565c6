// A transaction reads, another write changes the answer, and the transaction must not commit.
// Each script also has a harmless twin, so a database that refused every commit would fail too.
import { relation } from 'cairnkv/relation'
import { keysOf, outcome, storeWith, volume, waitPast } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const indexes = { n: 'n', tags: { on: 'tags', multi: true } }
const records = { b: { n: 1, tags: ['red'] }, d: { n: 2 }, f: { n: 3 } }
const undo = new Error('undo')

/** Rows b, d and f, the edges b→d and d→f, a counter b, and an empty store. Each world has its own names. */
async function createWorld(db, id) {
  const [rows, empty, notes, hits] = await Promise.all([
    storeWith(db, `rows${id}`, records, { indexes }),
    db.store(`empty${id}`),
    db.store('notes'),
    db.counters(`hits${id}`),
  ])
  const links = await relation(db, `links${id}`, { from: rows, to: rows })
  await Promise.all([links.add('b', 'd'), links.add('d', 'f'), hits.add('b')])
  return { db, rows, empty, notes, hits, links }
}

function inside({ db: _db, ...stores }, tx) {
  return { tx, ...Object.fromEntries(Object.entries(stores).map(([name, store]) => [name, store.in(tx)])) }
}

/** Runs `work` in a savepoint that is then undone, and gives what it found. */
async function dryRun(world, tx, work) {
  let found
  const savepoint = tx.transaction(async (inner) => {
    found = await work(inside(world, inner))
    throw undo
  })
  await savepoint.catch((error) => error === undo || Promise.reject(error))
  return found
}

const put =
  (key, n = 9, tags) =>
  ({ rows }) =>
    rows.put(key, { n, tags })
const remove =
  (key) =>
  ({ rows }) =>
    rows.delete(key)
const link =
  (from, to) =>
  ({ links }) =>
    links.add(from, to)
const unlink =
  (from, to) =>
  ({ links }) =>
    links.remove(from, to)
const scan =
  (range) =>
  ({ rows }) =>
    keysOf(rows, range)
const count =
  (range) =>
  ({ rows }) =>
    rows.count(range)
const targets =
  (from) =>
  ({ links }) =>
    links.targets(from)
const query =
  (build) =>
  ({ rows }) =>
    build(rows.query()).toArray()
const edges = ({ links }) => links.edges().toArray()
const lapse =
  (key) =>
  ({ rows }) =>
    rows.put(key, { n: 0 }, { expiresAt: 1 })
const elsewhere = ({ notes }) => notes.put('elsewhere', 1)
const steps =
  (...all) =>
  async (...args) => {
    const answers = []
    for (const step of all) answers.push(await step(...args))
    return answers
  }

/** Each script: what the transaction does, a write that changes its answer, and one that does not. */
const scripts = {
  ranges: {
    'one key in and one out': [scan({ lt: 'e' }), steps(remove('b'), put('c')), put('e')],
    'a reverse scan': [scan({ gt: 'b', reverse: true }), put('c'), put('b')],
    'a limit': [scan({ limit: 2 }), put('c'), put('e')],
    'the last row under a limit': [scan({ limit: 2 }), remove('d'), remove('f')],
    'the last row under a reverse limit': [scan({ limit: 2, reverse: true }), remove('d'), put('c')],
    'a limit that was not reached': [scan({ gte: 'e', limit: 2 }), put('z'), put('a')],
    'an empty reverse scan': [scan({ gt: 'b', lt: 'd', reverse: true }), put('c'), put('d')],
    'an empty store': [({ empty }) => keysOf(empty), ({ empty }) => empty.put('a', 1), elsewhere],
  },
  counts: {
    'a whole store': [count(), remove('d'), put('d')],
    'a range': [count({ gt: 'b', lt: 'f' }), put('e'), put('f')],
    'an empty range': [count({ prefix: 'c' }), put('cc'), put('d')],
    'a record that is put already expired': [count(), lapse('d'), elsewhere],
  },
  'indexes and queries': {
    'the greatest value': [
      ({ rows }) => keysOf(rows.by('n'), { reverse: true, limit: 1 }),
      put('b', 4),
      put('b', 2),
    ],
    'a multi index': [
      ({ rows }) => rows.by('tags').count({ eq: 'red' }),
      put('d', 2, ['red']),
      put('d', 2, ['blue']),
    ],
    'an indexed query': [query((all) => all.where('n', '>', 2)), put('a', 5), put('a', 0)],
    'a query for a list': [query((all) => all.where('n', 'in', [1, 7])), put('a', 7), put('a', 5)],
    'a sorted query': [query((all) => all.sort('n').limit(1)), put('z', 0), elsewhere],
    'a query through edges': [
      ({ rows, links }) => rows.query().whereRelated(links).count(),
      link('f', 'b'),
      elsewhere,
    ],
    'an index that the transaction defined': [
      async ({ tx, empty }) => (await tx.store(empty.name, { indexes })).by('n').count(),
      ({ empty }) => empty.put('a', { n: 1 }),
      elsewhere,
    ],
  },
  edges: {
    targets: [targets('b'), link('b', 'f'), link('f', 'b')],
    'no sources': [({ links }) => links.sources('b'), link('f', 'b'), link('b', 'f')],
    'a cascade': [targets('b'), remove('d'), remove('f')],
    'a cascade from a clear': [({ links }) => links.has('b', 'd'), ({ rows }) => rows.clear(), put('d')],
    'a count': [({ links }) => links.count(), remove('f'), put('f')],
    'a walk': [({ links }) => links.walk('b').toArray(), steps(put('g'), link('f', 'g')), put('g')],
    'an end that was there': [(world) => outcome(link('f', 'b')(world)), remove('b'), put('b')],
    'an end that was missing': [(world) => outcome(link('b', 'g')(world)), put('g'), put('h')],
  },
  'counters and the list of stores': {
    'a total after an own add': [
      steps(
        ({ hits }) => hits.add('b'),
        ({ hits }) => hits.get('b'),
      ),
      ({ hits }) => hits.add('b'),
      ({ hits }) => hits.add('c'),
    ],
    'a scan of counters': [
      ({ hits }) => hits.entries({ lt: 'd' }).toArray(),
      ({ hits }) => hits.add('c'),
      ({ hits }) => hits.add('d'),
    ],
    'a new store': [({ tx }) => tx.storeNames(), ({ db }) => db.store('new'), put('a')],
    'a dropped store': [
      ({ tx }) => tx.storeNames(),
      ({ db, empty }) => db.dropStore(empty.name),
      ({ rows }) => rows.clear(),
    ],
    'a dropped index': [({ tx }) => tx.describe(), ({ rows }) => rows.dropIndex('tags'), put('a')],
  },
  'own writes': {
    'a blind put before a count': [steps(put('c'), count()), steps(remove('b'), put('c')), put('b')],
    'a range clear before a count': [
      steps(({ rows }) => rows.clear({ lt: 'c' }), count()),
      steps(remove('b'), put('e')),
      put('d'),
    ],
    'a delete that moves a limit': [steps(remove('b'), scan({ limit: 1 })), put('c'), put('e')],
    'a put that hides a row': [steps(put('b'), scan()), remove('d'), elsewhere],
    'a cascade that hides an edge': [steps(remove('b'), edges), unlink('d', 'f'), put('f')],
    'an expiry that hides an edge from a scan': [steps(lapse('b'), edges), unlink('d', 'f'), put('f')],
    'an expiry that hides an edge from a get': [
      steps(lapse('b'), ({ links }) => Promise.all([links.has('b', 'd'), links.has('d', 'f')])),
      remove('f'),
      put('f'),
    ],
  },
  'savepoints that are undone': {
    'a scan': [({ tx }, world) => dryRun(world, tx, steps(put('a'), scan({ lt: 'd' }))), put('c'), put('e')],
    'a count after a clear': [
      steps(
        ({ tx }, world) =>
          dryRun(
            world,
            tx,
            steps(({ rows }) => rows.clear(), count()),
          ),
        count(),
      ),
      put('c'),
      put('b'),
    ],
    'an edge whose end is deleted': [
      ({ tx }, world) => dryRun(world, tx, (inner) => outcome(link('f', 'b')(inner))),
      remove('b'),
      put('d'),
    ],
    'an edge whose ends are cleared': [
      ({ tx }, world) => dryRun(world, tx, (inner) => outcome(link('f', 'b')(inner))),
      ({ rows }) => rows.clear(),
      put('d'),
    ],
  },
}

async function decide(world, read) {
  const tx = await world.db.begin()
  const answer = await read(inside(world, tx), world)
  await world.notes.in(tx).put('decision', 1)
  return { tx, answer }
}

for (const [group, cases] of Object.entries(scripts)) {
  eachEngine(
    `no phantom gets past ${group}`,
    async (t, db, { shared }) => {
      for (const [id, [name, [read, change, harmless]]] of Object.entries(cases).entries()) {
        const world = await createWorld(db, id)
        const doomed = await decide(world, read)
        await change(world)
        const later = await decide(world, read)
        await later.tx.discard()
        t.notDeepEqual(later.answer, doomed.answer, `${name}: the write changes the answer`)
        t.is(await outcome(doomed.tx.commit()), 'CONFLICT', name)

        // Each commit of a shared database waits for the disk.
        if (shared && volume(true, false)) continue
        const twin = await createWorld(db, `${id}-twin`)
        const spared = await decide(twin, read)
        await harmless(twin)
        t.is(await outcome(spared.tx.commit()), 'ok', `${name}, after a harmless write`)
      }
    },
    { options: { durability: 'relaxed' } },
  )
}

const readsOfB = {
  get: ({ rows }) => rows.get('b'),
  scan: scan({ limit: 1 }),
  count: count(),
  'range count': count({ lt: 'c' }),
  index: ({ rows }) => rows.by('n').count({ eq: 1 }),
  query: query((all) => all.where('n', '<', 2)),
  edge: ({ links }) => links.has('b', 'd'),
  sources: ({ links }) => links.sources('d'),
  'edge count': ({ links }) => links.count(),
  'new edge': link('f', 'b'),
  'put and then edges': steps(put('b'), targets('b')),
}

eachEngine('a record that expires before the commit defeats every read that saw it', async (t, db) => {
  // A stall may use up the life before the snapshots exist; try a longer one then.
  for (let ttl = 100; ; ttl *= 2) {
    const world = await createWorld(db, ttl)
    await world.rows.expire('b', ttl)
    const reads = Object.entries({ ...readsOfB, unrelated: scan({ gt: 'b' }) })
    const open = await Promise.all(reads.map(() => db.begin()))
    const entry = await world.rows.getEntry('b')
    if (!entry) {
      await Promise.all(open.map((tx) => tx.discard()))
      continue
    }
    await waitPast(entry.expiresAt)
    for (const [place, [name, read]] of reads.entries()) {
      await read(inside(world, open[place]))
      await world.notes.in(open[place]).put('decision', 1)
      t.is(await outcome(open[place].commit()), name === 'unrelated' ? 'ok' : 'CONFLICT', name)
    }
    return
  }
})

const blindWrites = {
  put: ({ empty }) => empty.put('a', 1),
  clear: ({ empty }) => empty.clear(),
}

eachEngine('a write that is refused or undone has still seen whether its store exists', async (t, db) => {
  const notes = await db.store('notes')
  for (const [name, write] of Object.entries(blindWrites)) {
    const world = { db, notes, empty: await db.store('empty') }
    const rehearse = ({ tx }) => dryRun(world, tx, write)
    const [spared, undone] = [await decide(world, rehearse), await decide(world, rehearse)]
    await world.empty.put('b', 1)
    await world.empty.clear()
    t.is(await outcome(spared.tx.commit()), 'ok', name)
    await db.dropStore('empty')
    t.is(await outcome(undone.tx.commit()), 'CONFLICT', `an undone ${name}`)

    const refused = await decide(world, (stores) => outcome(write(stores)))
    await db.store('empty')
    t.deepEqual([refused.answer, await outcome(refused.tx.commit())], ['STORE_NOT_FOUND', 'CONFLICT'], name)
  }
})
