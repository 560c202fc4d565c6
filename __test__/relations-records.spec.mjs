import { deleteDeep, relation } from 'cairnkv/relation'
import { keysOf, outlive, rejects, storeWith, times } from './support/checks.mjs'
import { eachEngine, openForTest } from './support/modes.mjs'

const text = {
  name: 'text',
  encode: (value) => Buffer.from(value),
  decode: (data) => Buffer.from(data).toString(),
}

async function household(db, petOptions) {
  const users = await storeWith(db, 'users', { ada: 'Ada', bob: 'Bob' })
  const pets = await storeWith(db, 'pets', { rex: 'Rex', tom: 'Tom' }, petOptions)
  const owns = await relation(db, 'owns', { from: users, to: pets })
  await owns.addMany([
    { from: 'ada', to: 'rex' },
    { from: 'bob', to: 'rex' },
    { from: 'bob', to: 'tom' },
  ])
  return { users, pets, owns }
}

async function graph(db, pairs) {
  const nodes = await storeWith(db, 'nodes', { a: 1, b: 2, c: 3, x: 4 })
  const links = await relation(db, 'links', { from: nodes, to: nodes })
  await links.addMany(pairs.split(' ').map(([from, to]) => ({ from, to })))
  return { nodes, links }
}

eachEngine('an edge to a missing record is refused, with its whole batch', async (t, db) => {
  const { owns } = await household(db)
  await rejects(t, 'NOT_FOUND', () => owns.add('eve', 'rex'))
  await rejects(t, 'NOT_FOUND', () =>
    owns.addMany([
      { from: 'ada', to: 'tom' },
      { from: 'ada', to: 'kit' },
    ]),
  )
  await rejects(t, 'NOT_FOUND', () => owns.replace('ada', ['kit']))
  await db.transaction((tx) => rejects(t, 'NOT_FOUND', () => owns.in(tx).replace('ada', ['tom', 'kit'])))
  await db.transaction((tx) =>
    rejects(t, 'NOT_FOUND', () =>
      owns.in(tx).addMany([
        { from: 'ada', to: 'tom' },
        { from: 'ada', to: 'kit' },
      ]),
    ),
  )
  t.deepEqual(await owns.targetRecords('ada'), [['rex', 'Rex']])
  t.deepEqual(await owns.sourceRecords('rex'), [
    ['ada', 'Ada'],
    ['bob', 'Bob'],
  ])
})

const removals = {
  delete: (store, key) => store.delete(key),
  'a range clear': (store, key) => store.clear({ gte: key, lte: key }),
  expiry: (store, key) => store.expire(key, 1).then(() => outlive(1)),
}
for (const [how, remove] of Object.entries(removals)) {
  eachEngine(`${how} takes a record's edges for good, and leaves its neighbours`, async (t, db) => {
    const { users, pets, owns } = await household(db)
    await remove(pets, 'rex')
    t.deepEqual(await owns.groups().toArray(), [['bob', ['tom']]])
    t.deepEqual([await owns.count(), await owns.countTo('rex'), await owns.countFrom('bob')], [1, 0, 1])
    await remove(users, 'bob')
    await Promise.all([pets.put('rex', 'Rex II'), users.put('bob', 'Bob II')])
    t.deepEqual(await owns.edges().toArray(), [])
    t.deepEqual([await users.count(), await pets.count()], [2, 2])
  })
}

for (const end of ['users', 'pets']) {
  eachEngine(`clearing or dropping the ${end} removes every edge`, async (t, db) => {
    for (const remove of [(store) => store.clear(), () => db.dropStore(end)]) {
      const { owns, ...stores } = await household(db)
      t.is(await owns.count(), 3)
      await remove(stores[end])
      t.deepEqual(
        [await owns.count(), await owns.targetRecords('bob'), await owns.sources('rex')],
        [0, [], []],
      )
    }
  })
}

eachEngine(
  'a second handle removes edges that it never opened, and finds the remembered ends',
  async (t, db, mode) => {
    const { owns } = await household(db, { codec: text })
    const other = await openForTest(t, mode.target)
    await (await other.store('users')).delete('ada')
    t.deepEqual(await owns.sources('rex'), ['bob'])
    const remembered = await relation(other, 'owns')
    t.deepEqual(await remembered.sourceRecords('rex'), [['bob', 'Bob']])
    await rejects(t, 'DECODE_FAILED', () => remembered.targetRecords('bob'))
    await rejects(t, 'RELATION_MISMATCH', async () =>
      relation(other, 'owns', { to: await other.store('users') }),
    )
  },
  { needs: ['durable'] },
)

eachEngine('addNew inserts and links, or does neither', async (t, db) => {
  const { users, pets, owns } = await household(db)
  const keys = await owns.addNew('ada', ['Kit', 'Pip'], 2024)
  t.deepEqual(await pets.getMany(keys), ['Kit', 'Pip'])
  t.like(await owns.get('ada', keys[1]), { payload: 2024 })
  await rejects(t, 'NOT_FOUND', () => owns.addNew('eve', ['Zed']))
  t.is(await pets.count(), 4)
  const [owner] = await owns.invert().addNew('tom', ['Cy'])
  t.deepEqual([await users.get(owner), await owns.targets(owner)], ['Cy', ['tom']])
})

eachEngine('a trigger may write to the relation during addNew', async (t, db) => {
  const { pets, owns } = await household(db)
  pets.after('insert', ({ key }) => owns.add('bob', key))
  const [key] = await owns.addNew('ada', ['Kit'])
  t.deepEqual(await owns.sources(key), ['ada', 'bob'])
})

eachEngine('writes that read first see a record whose put was not awaited', async (t, db) => {
  const { users, pets, owns } = await household(db)
  await Promise.all([pets.put('kit', 'Kit'), owns.replace('ada', ['kit'])])
  await Promise.all([users.put('cy', 'Cy'), owns.addNew('cy', ['Pip'])])
  const [, deleted] = await Promise.all([users.put('di', 'Di'), deleteDeep(users, 'di')])
  t.deepEqual([await owns.targets('ada'), await owns.countFrom('cy'), deleted], [['kit'], 1, 1])
})

eachEngine(
  'every kind of call stays inside its transaction, and rolls back with it',
  async (t, db) => {
    const { nodes, links } = await graph(db, 'ab bc')
    const stop = new Error('stop')
    const body = async (tx) => {
      const inside = links.in(tx)
      await inside.replace('a', ['c'])
      await inside.removeTo('b')
      await (await relation(tx, 'made')).add(1, 2)
      t.deepEqual(await inside.targetRecords('a'), [['c', 3]])
      t.deepEqual(await inside.walk('a').toArray(), [{ key: 'c', depth: 1, parent: 'a' }])
      t.deepEqual(await inside.targetKeys().toArray(), ['c'])
      await inside.addNew('a', [5])
      t.is(await inside.deleteDeep(nodes, 'a'), 3)
      t.is(await deleteDeep(nodes.in(tx), 'b'), 1)
      await rejects(t, 'OUTSIDE_TRANSACTION', () => links.add('a', 'x'))
      throw stop
    }
    await t.throwsAsync(db.transaction(body), { is: stop })
    t.deepEqual(await links.groups().toArray(), [
      ['a', ['b']],
      ['b', ['c']],
    ])
    t.deepEqual(
      (await db.describe()).map(({ name }) => name),
      ['links', 'nodes'],
    )
  },
  { options: { strictTransactions: true } },
)

eachEngine('a deep delete follows outgoing edges only', async (t, db) => {
  const { nodes, links } = await graph(db, 'xa ab ba')
  t.is(await links.deleteDeep(nodes, 'a'), 2)
  t.deepEqual([await keysOf(nodes), await links.count()], [['c', 'x'], 0])
  t.is(await deleteDeep(nodes, 'a'), 0)
})

eachEngine('a deep delete takes each record of a cycle once, and a veto cancels all', async (t, db) => {
  const { nodes, links } = await graph(db, 'ab bc ca')
  const deleted = []
  nodes.after('delete', ({ key, previous }) => void deleted.push([key, previous]))
  const veto = new Error('not this one')
  for (const kept of ['a', 'b', 'c']) {
    const stop = nodes.before('delete', ({ key }) => {
      if (key === kept) throw veto
    })
    await t.throwsAsync(deleteDeep(nodes, 'a'), { is: veto })
    await db.transaction((tx) => t.throwsAsync(deleteDeep(nodes.in(tx), 'a'), { is: veto }))
    stop()
  }
  t.deepEqual([await nodes.count(), await links.count(), deleted], [4, 3, []])
  t.is(await deleteDeep(nodes, 'a'), 3)
  t.deepEqual(deleted, [
    ['a', 1],
    ['b', 2],
    ['c', 3],
  ])
})

eachEngine('a deep delete follows a long chain', async (t, db) => {
  const nodes = await db.store('nodes')
  const links = await relation(db, 'links', { from: nodes, to: nodes })
  await nodes.putMany(times(20_000, (key) => [key, key]))
  await links.addMany(times(19_999, (from) => ({ from, to: from + 1 })))
  t.is(await deleteDeep(nodes, 1), 19_999)
  t.deepEqual(await keysOf(nodes), [0])
})

eachEngine('a deep delete crosses views of a store, and stops at an unnamed end', async (t, db) => {
  const all = await db.store('all')
  await all.putMany([
    [['u', 1], 0],
    [['p', 1], 0],
    [['p', 2], 0],
    [['t', 1, 2], 0],
    [['u\0', 1], 0],
    [2, 0],
  ])
  const [users, pets] = [all.under('u'), all.under('p')]
  await (await relation(db, 'owns', { from: users, to: pets })).add(1, 1)
  await (await relation(db, 'plays', { from: all, to: all.under('t') })).add(['p', 1], [1, 2])
  await (await relation(db, 'tags', { from: users })).add(1, 2)
  t.deepEqual(await (await relation(db, 'owns')).targetRecords(1), [[1, 0]])
  t.is(await deleteDeep(all, ['u\0', 1]), 1)
  t.is(await deleteDeep(users, 1), 3)
  t.deepEqual(await keysOf(all), [['p', 2], 2])
})

async function withToys(db) {
  const { pets } = await household(db, { codec: text })
  const toys = await storeWith(
    db,
    'toys',
    { ball: { size: 1 } },
    { indexes: { size: { on: (toy) => toy.size } } },
  )
  await (await relation(db, 'plays', { from: pets, to: toys, codec: text })).add('rex', 'ball', 'daily')
}

eachEngine(
  'a deep delete reaches relations and stores that this handle never opened',
  async (t, first, mode) => {
    await withToys(first)
    const db = await mode.reopen()
    t.is(await deleteDeep(await db.store('users'), 'ada'), 3)
    t.deepEqual(await keysOf(await db.store('pets', { codec: text })), ['tom'])
    t.is(await (await db.store('toys')).count(), 0)
  },
  { needs: ['durable'] },
)

eachEngine('a deep delete leaves triggers and change feeds their custom codecs', async (t, db) => {
  await withToys(db)
  await db.setChangeLog({ keepMs: 60_000 })
  const after = await db.view((tx) => tx.position)
  const pets = await db.store('pets', { codec: text })
  const seen = []
  pets.before('delete', ({ previous }) => void seen.push(previous))
  await deleteDeep(await db.store('users'), 'ada')
  for await (const { previous } of db.changes({ after, stores: ['pets', 'plays'], follow: false }))
    seen.push(previous)
  t.deepEqual(seen.toSorted(), ['Rex', 'Rex', 'daily'])
})
