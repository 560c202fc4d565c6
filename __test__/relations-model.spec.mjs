import assert from 'node:assert/strict'
import { deleteDeep, relation } from 'cairnkv/relation'
import fc from 'fast-check'
import { outcome, outlive, times, volume } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const NODES = times(5)
const node = fc.constantFrom(...NODES)
const payload = fc.option(fc.record({ weight: fc.nat(2) }, { noNullPrototype: true }), { nil: undefined })
const step = (...kinds) =>
  fc.record({
    kind: fc.constantFrom(...kinds),
    a: node,
    b: node,
    some: fc.array(node, { maxLength: 4 }),
    payload,
    inverse: fc.boolean(),
  })
const edgeWrite = step(
  'add',
  'addMany',
  'addMany',
  'replace',
  'remove',
  'removeMany',
  'removeFrom',
  'removeTo',
)
const anyWrite = fc.oneof(
  { arbitrary: edgeWrite, weight: 3 },
  step('put', 'put', 'put', 'delete', 'deleteDeep', 'removeAll'),
)
const round = fc.oneof(
  fc.record({
    how: fc.constantFrom('alone', 'commit', 'abort'),
    steps: fc.array(anyWrite, { maxLength: 6 }),
  }),
  fc.record({ how: fc.constant('unawaited'), steps: fc.array(edgeWrite, { maxLength: 8 }) }),
  fc.record({ how: fc.constant('alone'), steps: fc.tuple(step('expire', 'fleeting', 'put', 'put')) }),
)

class Model {
  nodes = new Set(NODES)
  edges = new Map()

  constructor(twoWay) {
    this.twoWay = twoWay
  }

  copy() {
    return Object.assign(new Model(this.twoWay), { nodes: new Set(this.nodes), edges: new Map(this.edges) })
  }

  list = () => [...this.edges].toSorted(([x], [y]) => (x < y ? -1 : 1)).map(([, edge]) => edge)

  #drop(doomed) {
    for (const [id, { from, to }] of this.edges)
      if (doomed(from, to) || (this.twoWay && doomed(to, from))) this.edges.delete(id)
  }

  #delete(key) {
    this.nodes.delete(key)
    this.#drop((from, to) => from === key || to === key)
  }

  /** Gives the outcome that the database must have. */
  apply({ kind, a, b, some, payload: given, inverse }) {
    const ends = (other) => (inverse ? [other, a] : [a, other])
    const unlink = (others) =>
      this.#drop((...pair) => others.some((other) => ends(other).join() === pair.join()))
    const link = (others, value) => {
      for (const [from, to] of others.map(ends)) {
        this.edges.set(`${from},${to}`, { from, to, payload: value })
        if (this.twoWay) this.edges.set(`${to},${from}`, { from: to, to: from, payload: value })
      }
    }
    const linked = { add: [b], fleeting: [b], addMany: some, replace: some }[kind] ?? []
    if (linked.some((other) => !this.nodes.has(a) || !this.nodes.has(other))) return 'NOT_FOUND'

    if (kind === 'add' || kind === 'addMany') link(linked, given)
    else if (kind === 'replace') {
      unlink(NODES.filter((other) => !some.includes(other)))
      link(
        some.filter((other) => !this.edges.has(ends(other).join())),
        undefined,
      )
    } else if (kind === 'remove' || kind === 'fleeting') unlink([b])
    else if (kind === 'removeMany') unlink(some)
    else if (kind === 'removeFrom') unlink(NODES)
    else if (kind === 'removeTo') this.#drop((from, to) => (inverse ? from : to) === a)
    else if (kind === 'removeAll') this.edges.clear()
    else if (kind === 'put') this.nodes.add(a)
    else if (kind === 'deleteDeep') for (const key of this.reach(a)) this.#delete(key)
    else this.#delete(a)
    return 'ok'
  }

  reach(start) {
    const seen = new Set([start])
    for (const key of seen) for (const { from, to } of this.list()) if (from === key) seen.add(to)
    return [...seen]
  }
}

function perform(nodes, links, { kind, a, b, some, payload: given, inverse }) {
  const side = inverse ? links.invert() : links
  const batch = some.map((to) => ({ from: a, to, payload: given }))
  const calls = {
    add: () => side.add(a, b, given),
    fleeting: () => side.add(a, b, given, { ttl: 1 }).then(() => outlive(1)),
    addMany: () => side.addMany(batch),
    replace: () => side.replace(a, some),
    remove: () => side.remove(a, b),
    removeMany: () => side.removeMany(batch),
    removeFrom: () => side.removeFrom(a),
    removeTo: () => side.removeTo(a),
    removeAll: () => side.removeAll(),
    put: () => nodes.put(a, a),
    delete: () => nodes.delete(a),
    expire: () => nodes.expire(a, 1).then(() => outlive(1)),
    deleteDeep: () => deleteDeep(nodes, a),
  }
  return outcome(calls[kind]())
}

async function compare(nodes, links, model) {
  const edges = model.list()
  const distinct = (end) => NODES.filter((key) => edges.some((edge) => edge[end] === key))
  assert.deepEqual(await nodes.keys().toArray(), [...model.nodes].toSorted())
  assert.deepEqual(await links.edges().toArray(), edges)
  assert.equal(await links.count(), edges.length)
  assert.deepEqual(await links.sourceKeys().toArray(), distinct('from'))
  assert.deepEqual(await links.targetKeys().toArray(), distinct('to'))
  assert.deepEqual(
    await links.by('weight').edges().toArray(),
    edges.filter((edge) => edge.payload).toSorted((x, y) => x.payload.weight - y.payload.weight),
  )
  for (const key of NODES) {
    const incoming = edges.filter(({ to }) => to === key)
    assert.deepEqual(await links.incoming(key).toArray(), incoming)
    assert.equal(await links.countTo(key), incoming.length)
    assert.deepEqual(
      (await links.walk(key).toArray()).map((reached) => reached.key),
      model.reach(key).slice(1),
    )
  }
}

async function play(db, nodes, links, model, { how, steps }) {
  const inTurn = async (records, edges, expected) => {
    for (const next of steps) assert.equal(await perform(records, edges, next), expected.apply(next))
  }
  if (how === 'alone') return inTurn(nodes, links, model)
  if (how === 'unawaited') {
    const outcomes = await Promise.all(steps.map((next) => perform(nodes, links, next)))
    return assert.deepEqual(
      outcomes,
      steps.map((next) => model.apply(next)),
    )
  }
  const stop = new Error('stop')
  const body = async (tx) => {
    const draft = model.copy()
    await inTurn(nodes.in(tx), links.in(tx), draft)
    await compare(nodes.in(tx), links.in(tx), draft)
    if (how === 'abort') throw stop
  }
  if (how === 'abort') return assert.rejects(db.transaction(body), stop)
  await db.transaction(body)
  for (const next of steps) model.apply(next)
}

for (const twoWay of [false, true]) {
  eachEngine(
    `${twoWay ? 'two' : 'one'}-way edges follow a model through random writes, aborts and expiries`,
    async (t, db) => {
      const nodes = await db.store('nodes')
      const links = await relation(db, 'links', {
        from: nodes,
        to: nodes,
        twoWay,
        indexes: { weight: 'weight' },
      })
      const property = fc.asyncProperty(fc.array(round, { maxLength: 16, size: 'max' }), async (rounds) => {
        await nodes.clear()
        await nodes.putMany(NODES.map((key) => [key, key]))
        const model = new Model(twoWay)
        for (const next of rounds) {
          await play(db, nodes, links, model, next)
          await compare(nodes, links, model)
        }
      })
      await t.notThrowsAsync(fc.assert(property, { seed: 20_240_611, numRuns: volume(25, 100) }))
    },
    { options: { durability: 'relaxed' } },
  )
}
