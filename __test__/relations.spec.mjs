import assert from 'node:assert/strict'
import { encodeKey } from 'cairnkv'
import { relation } from 'cairnkv/relation'
import { z } from 'zod'
import { bytes, outcome, outlive, plain, rejects, storeWith, throws, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const edgesOf = (text) =>
  text.split(' ').map((pair) => ({ from: pair.split('>')[0], to: pair.split('>')[1] }))
const shown = async (scan) => (await scan.toArray()).map(({ from, to }) => `${from}>${to}`).join(' ')

async function graph(db, text, options) {
  const links = await relation(db, 'links', options)
  await links.addMany(edgesOf(text))
  return links
}

eachEngine("removing a source's edges leaves the others and no empty entry", async (t, db) => {
  const links = await graph(db, 'c1>i1 c1>i2 c2>i1 c2>i2')
  await links.removeFrom('c1')
  t.deepEqual([await links.targets('c1'), await links.sources('i1')], [[], ['c2']])
  t.deepEqual([await links.targets('unknown'), await links.sources('unknown')], [[], []])
  t.deepEqual(await links.groups().toArray(), [['c2', ['i1', 'i2']]])
  await links.removeTo('i1')
  t.deepEqual(await links.targetKeys().toArray(), ['i2'])
  await links.removeAll()
  t.deepEqual([await links.count(), await links.sourceKeys().toArray()], [0, []])
})

eachEngine('replace drops the old targets, and a bare key keeps its payload', async (t, db) => {
  const links = await graph(db, 'c1>i1')
  await links.add('c1', 'i2', 'kept')
  await links.replace('c1', ['i2', { to: 'i3', payload: 'new' }])
  t.deepEqual(await links.sources('i1'), [])
  t.deepEqual(await links.outgoing('c1').toArray(), [
    { from: 'c1', to: 'i2', payload: 'kept' },
    { from: 'c1', to: 'i3', payload: 'new' },
  ])
})

eachEngine('adding an edge twice keeps one, with the later payload', async (t, db) => {
  const links = await relation(db, 'links')
  await Promise.all([links.add('a', 'b', 1), links.add('a', 'b', 2)])
  t.deepEqual(await links.edges().toArray(), [{ from: 'a', to: 'b', payload: 2 }])
  t.deepEqual([await links.remove('a', 'b'), await links.remove('a', 'b')], [true, false])
})

eachEngine('the inverse is live and writable', async (t, db) => {
  const links = await graph(db, 'k1>v1 k1>v2')
  const inverse = links.invert()
  await inverse.remove('v1', 'k1')
  t.deepEqual(await links.targets('k1'), ['v2'])
  await links.add('k2', 'v2', 7)
  t.deepEqual(await inverse.get('v2', 'k2'), { from: 'v2', to: 'k2', payload: 7 })
  await inverse.replace('v2', ['k2', 'k3'])
  t.is(await shown(inverse.invert().edges()), 'k2>v2 k3>v2')
  t.is(await inverse.removeMany(edgesOf('v2>k2 v2>k9')), 1)
})

eachEngine('only a two-way edge is found from, and removed from, either end', async (t, db) => {
  t.deepEqual(await (await graph(db, 'a>b')).targets('b'), [])
  await (await relation(db, 'friends', { twoWay: true })).add('a', 'b', 1)
  const friends = await relation(db, 'friends')
  t.true(friends.twoWay)
  t.deepEqual([await friends.targets('a'), await friends.targets('b')], [['b'], ['a']])
  t.is(await shown(friends.incoming('a')), 'b>a')
  t.true(await friends.remove('b', 'a'))
  t.is(await friends.count(), 0)
})

eachEngine('incoming gives whole edges, and a changed payload moves in the index', async (t, db) => {
  const indexes = { weight: 'weight', double: { on: ({ weight }) => weight * 2 } }
  const links = await relation(db, 'links', { indexes })
  const edge = (from, to, weight) => ({ from, to, payload: { weight } })
  await links.addMany([edge(1, 2, 10), edge(3, 2, 20), edge(9, 5, 30), { from: 7, to: 7 }])
  t.deepEqual(await links.incoming(2).toArray(), [edge(1, 2, 10), edge(3, 2, 20)])
  t.deepEqual([await links.get(2, 1), await links.has(2, 1), await links.has(1, 2)], [undefined, false, true])
  await links.add(1, 2, { weight: 40 })
  t.is(await links.by('weight').get(10), undefined)
  t.is(await shown(links.by('weight').edges({ gt: 20 })), '9>5 1>2')
  t.deepEqual(await links.invert().by('double').get(80), edge(2, 1, 40))
  t.is(await links.by('double').count(), 3)
  await rejects(t, 'INDEX_NOT_FOUND', () => links.by('colour').get('red'))
  await t.throwsAsync(() => links.by('weight').get(undefined), { name: 'CairnError' })
})

eachEngine('keys that begin alike stay distinct nodes', async (t, db) => {
  const keys = [bytes(), bytes(0), bytes(0, 255), 'a', ['a', 'b'], 'a\0', 'ab', 1n, -1, 0, true]
  const links = await relation(db, 'links')
  await links.addMany(keys.flatMap((from) => keys.map((to) => ({ from, to }))))
  for (const side of [links, links.invert()]) {
    t.deepEqual(plain(await side.sourceKeys().toArray()), keys)
    t.deepEqual(plain(await side.sourceKeys({ reverse: true }).toArray()), keys.toReversed())
    for (const key of keys) t.deepEqual(plain(await side.targets(key)), keys)
  }
  await links.removeFrom('a')
  await links.removeTo(['a'])
  t.is(await links.count(), (keys.length - 1) ** 2)
})

eachEngine('every codec tells no payload from an empty one', async (t, db) => {
  const custom = { name: 'csv', encode: (list) => Buffer.from(list.join()), decode: (data) => [...data] }
  const cases = [
    ['msgpack', 0],
    ['json', false],
    ['v8', ''],
    ['string', ''],
    ['string', '\ufeffé'],
    ['bytes', bytes()],
    ['bytes', bytes(0, 1)],
    [custom, []],
  ]
  for (const [index, [codec, payload]] of cases.entries()) {
    const links = await relation(db, `links ${index}`, { codec })
    await links.addMany([
      { from: 1, to: 1 },
      { from: 1, to: 2, payload },
    ])
    t.deepEqual(
      (await links.edges().toArray()).map((edge) => edge.payload),
      [undefined, payload],
    )
    await rejects(t, 'INVALID_VALUE', () => links.add(1, 3, null))
  }
  await rejects(t, 'CODEC_MISMATCH', () => relation(db, 'links 3', { codec: 'bytes' }))
  await rejects(t, 'INVALID_VALUE', async () =>
    (await relation(db, 'links 3', { codec: 'string' })).add(1, 2, 3),
  )
})

eachEngine('a schema decides whether a payload may be left out', async (t, db) => {
  const strict = await relation(db, 'strict', { schema: z.number() })
  await rejects(t, 'INVALID_VALUE', () => strict.add(1, 2))
  for (const [name, schema, payload] of [
    ['optional', z.number().optional(), undefined],
    [
      'default',
      z
        .number()
        .default(3)
        .refine(async () => true),
      3,
    ],
  ]) {
    const links = await relation(db, name, { schema })
    await links.add(1, 2)
    t.deepEqual(await links.get(1, 2), { from: 1, to: 2, payload })
  }
})

eachEngine('an edge can have a life of its own', async (t, db) => {
  const links = await relation(db, 'links', { ttl: 30, twoWay: true })
  await links.add('a', 'b')
  await links.add('a', 'c', undefined, { ttl: null })
  await outlive(30)
  t.is(await shown(links.edges()), 'a>c c>a')
})

eachEngine('scans take reverse, limit and signal', async (t, db) => {
  const links = await graph(db, 'a>x a>y b>x c>y')
  const last = { reverse: true, limit: 1 }
  t.is(await shown(links.outgoing('a', last)), 'a>y')
  t.is(await shown(links.incoming('x', last)), 'b>x')
  t.is(await shown(links.edges(last)), 'c>y')
  t.deepEqual(await links.targetKeys(last).toArray(), ['y'])
  t.deepEqual(await links.invert().groups(last).toArray(), [['y', ['a', 'c']]])
  t.deepEqual(await links.sourceKeys({ limit: 0 }).toArray(), [])
  for (const scan of ['edges', 'sourceKeys', 'targetKeys', 'groups'])
    await rejects(t, 'ABORTED', () => links[scan]({ signal: AbortSignal.abort() }).toArray())
})

eachEngine('distinct keys come from one snapshot, and skip the edges of a hub', async (t, db) => {
  const links = await relation(db, 'links')
  const hub = (node) => times(5000, (leaf) => ({ from: node, to: leaf }))
  await links.addMany([...hub('a'), ...hub(['a', 1]), ...hub('a\0'), { from: 'z', to: 0 }])
  const keys = []
  for await (const key of links.sourceKeys()) {
    keys.push(key)
    await links.removeFrom('z')
  }
  t.deepEqual(keys, ['a', ['a', 1], 'a\0', 'z'])
  t.deepEqual(await links.targetKeys({ reverse: true }).toArray(), times(5000).toReversed())

  // What a transaction did not read cannot make it conflict.
  const tx = await db.begin()
  t.is((await links.in(tx).sourceKeys().toArray()).length, 3)
  await links.in(tx).add('y', 0)
  await links.remove('a', 2500)
  t.is(await outcome(tx.commit()), 'ok')
})

eachEngine('a walk is breadth-first, bounded by depth, and safe on cycles', async (t, db) => {
  const links = await graph(db, 'a>b a>c b>d c>d d>a d>e x>a')
  const steps = async (walk) => (await walk.toArray()).map((s) => `${s.parent}>${s.key}:${s.depth}`).join(' ')
  t.is(await steps(links.walk('a')), 'a>b:1 a>c:1 b>d:2 d>e:3')
  t.is(await steps(links.walk('a', { depth: 2 })), 'a>b:1 a>c:1 b>d:2')
  t.is(await steps(links.walk('a', { depth: 0 })), '')
  t.is(await steps(links.invert().walk('a', { limit: 3 })), 'a>d:1 a>x:1 d>b:2')

  const keys = []
  for await (const { key } of links.walk('a')) {
    keys.push(key)
    await links.removeAll()
  }
  t.deepEqual(keys, ['b', 'c', 'd', 'e'])
})

eachEngine('transactions that add and remove edges of one hub do not conflict', async (t, db) => {
  const nodes = await storeWith(db, 'nodes', { hub: 0, a: 0, b: 0, c: 0, d: 0 })
  const links = await graph(db, 'hub>c hub>d', { from: nodes, to: nodes, twoWay: true })
  const [first, second] = [await db.begin(), await db.begin()]
  await Promise.all([links.in(first).add('hub', 'a'), links.in(first).remove('hub', 'c')])
  await Promise.all([links.in(second).add('hub', 'b'), links.in(second).remove('hub', 'd')])
  await first.commit()
  await second.commit()
  t.deepEqual(await links.targets('hub'), ['a', 'b'])
})

eachEngine('writes that are not awaited apply in call order, with payloads as they were', async (t, db) => {
  const links = await relation(db, 'links')
  const start = (on) => {
    const payload = { list: [1] }
    const writes = [on.add('a', 'x'), on.removeTo('x'), on.replace('b', ['y']), on.add('b', 'z', payload)]
    payload.list.push(2)
    return Promise.all(writes)
  }
  const expected = [
    { from: 'b', to: 'y', payload: undefined },
    { from: 'b', to: 'z', payload: { list: [1] } },
  ]
  await start(links)
  t.deepEqual(await links.edges().toArray(), expected)
  await links.removeAll()
  await db.transaction((tx) => void start(links.in(tx)))
  t.deepEqual(await links.edges().toArray(), expected)
})

eachEngine('watch gives the changes of the chosen ends', async (t, db) => {
  const links = await relation(db, 'links')
  const watchers = [
    links.watch({ from: 'a' }),
    links.invert().watch({ from: 'y' }),
    links.watch({ from: 'b', to: 'y' }),
  ]
  await links.add('a', 'x')
  await links.add('b', 'y', 1)
  await links.add('b', 'y', 2)
  await links.remove('a', 'x')
  await links.removeAll()
  const events = async (watcher) => {
    const all = []
    for await (const { op, from, to, payload, previous } of watcher) {
      if (op === 'clear') break
      all.push([op, from, to, payload, previous].join())
    }
    return all
  }
  t.deepEqual(await Promise.all(watchers.map(events)), [
    ['insert,a,x,,', 'delete,a,x,,'],
    ['insert,y,b,1,', 'update,y,b,2,1'],
    ['insert,b,y,1,', 'update,b,y,2,1'],
  ])
  const idle = links.watch()
  const waiting = idle.next()
  idle.close()
  t.true((await waiting).done)
})

eachEngine('bad input is a coded error and changes nothing', async (t, db) => {
  const [users, pets] = [await db.store('users'), await db.store('pets')]
  const links = await graph(db, 'a>b')
  for (const call of [
    () => relation(users, 'x'),
    () => relation(db, 'x', { form: users }),
    () => relation(db, 'x', { from: 'users' }),
    () => relation(db, 'x', { from: users, to: pets, twoWay: true }),
    () => relation(db, 'x', { twoWay: true, indexes: { id: { on: 'id', unique: true } } }),
    () => relation(db, 'x', { codec: 'yaml' }),
    () => links.add('a', 'c', 1, { tll: 1 }),
    () => links.addMany([['a', 'c']]),
    () => links.addMany([{ from: 'a', to: 'c', paylod: 1 }]),
    () => links.replace('a', 'c'),
    () => links.removeAll('a'),
    () => links.count('a'),
    () => links.addNew('a', [1]),
    () => links.targetRecords('a'),
    () => links.deleteDeep('users', 'a'),
  ])
    await rejects(t, 'INVALID_OPTION', call)
  for (const call of [() => links.add('a'), () => links.replace('a', ['c', NaN]), () => links.sources(null)])
    await rejects(t, 'INVALID_KEY', call)
  await rejects(t, 'KEY_TOO_LARGE', () => links.add('a'.repeat(1500), 'b'.repeat(1500)))
  await rejects(t, 'INVALID_VALUE', () => links.replace('a', [{ to: 'c', payload: () => {} }]))
  await rejects(t, 'RELATION_MISMATCH', () => relation(db, 'links', { twoWay: true }))
  await rejects(t, 'STORE_NOT_FOUND', () => relation(db, 'x', { mustExist: true }))
  await rejects(t, 'READ_ONLY', () => db.view((tx) => links.in(tx).add('a', 'c')))
  throws(t, 'INVALID_OPTION', () => links.walk('a', { depth: -1 }))
  throws(t, 'INVALID_OPTION', () => links.watch({ key: encodeKey('a') }))
  const owns = await relation(db, 'owns', { from: users, to: pets })
  throws(t, 'INVALID_OPTION', () => owns.walk('a'))
  t.is(await shown(links.edges()), 'a>b')
})

eachEngine('a payload whose write has to wait is stored as it was at the call', async (t, db) => {
  const links = await graph(db, 'a>x')
  const make = () => ({
    buffer: bytes(1).buffer,
    files: new Map([['a', Buffer.of(2)]]),
    bare: Object.assign(Object.create(null), { n: 3 }),
  })
  const payload = make()
  const writes = [links.removeTo('x'), links.add('a', 'y', payload)]
  new Uint8Array(payload.buffer).fill(0)
  payload.files.get('a').fill(0)
  await Promise.all(writes)
  assert.deepEqual((await links.get('a', 'y')).payload, make())
  t.deepEqual(await links.targets('a'), ['y'])
})
