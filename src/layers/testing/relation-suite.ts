import assert from 'node:assert/strict'
import type { Database, Key, Store } from '../../db/index.js'
import { boolean, callable, checkArgument, checkOptions } from '../../util/options.js'
import type { Relation } from '../relation/index.js'
import {
  collect,
  eventually,
  firstEvents,
  HOUR_MS,
  listOf,
  orderedKeys,
  patience,
  plainValues,
  samplesRule,
} from './features.js'
import { casesOf, type Defer, type TestFunction } from './suite.js'

const features = [
  'typedKeys',
  'batches',
  'scans',
  'invert',
  'walk',
  'expiry',
  'transactions',
  'watch',
] as const

/** A group of cases that `relationSuite` can leave out. */
export type RelationFeature = (typeof features)[number]

/** A relation, or a wrapper with the same methods. It needs only these if `without` names every feature. */
export type RelationLike<Payload> = Pick<
  Relation<Payload>,
  'add' | 'get' | 'has' | 'remove' | 'removeFrom' | 'removeTo' | 'targets' | 'sources'
>

/** What `relationSuite` tests. */
export interface RelationFixture<Payload> {
  /** Empty, and opened without `from` and `to`, so that any key can be an end. */
  relation: RelationLike<Payload>
  /** Starts the transactions that `relation.in` is given. */
  db?: Pick<Database, 'transaction'>
}

/** Options of `relationSuite`. */
export interface RelationSuiteOptions<Payload> {
  /** Payloads that must come back equal, of which the first three differ. By default, plain JSON data. */
  payloads?: readonly Payload[]
  /** Whether every write applies to both directions. */
  twoWay?: boolean
  /** What the wrapper does not offer. */
  without?: readonly RelationFeature[]
}

type Edges = Relation<unknown, Store, Store>

/** Declares, through `test`, the cases that a relation must pass. `setUp` runs before each one. */
export function relationSuite<Payload = unknown>(
  test: TestFunction,
  setUp: (defer: Defer) => RelationFixture<Payload> | PromiseLike<RelationFixture<Payload>>,
  options?: RelationSuiteOptions<Payload>,
): void {
  checkArgument('the first argument of relationSuite', test, callable)
  checkArgument('the second argument of relationSuite', setUp, callable)
  const rules = { payloads: samplesRule, twoWay: boolean, without: listOf(features) }
  checkOptions<RelationSuiteOptions<Payload>>('relationSuite', options, rules)
  const { payloads = plainValues(), twoWay = false, without = [] } = options ?? {}
  const [one, two, three] = payloads
  const declare = casesOf(test, setUp)
  const it = (
    title: string,
    needs: RelationFeature[],
    body: (edges: Edges, db: RelationFixture<Payload>['db']) => Promise<void>,
  ): void => {
    if (!needs.some((need) => without.includes(need)))
      declare(title, ({ relation, db }) => body(relation as unknown as Edges, db))
  }

  // Below, 'ax' is the edge from a to x.
  const link = (edges: Edges, ...pairs: string[]): Promise<unknown> =>
    Promise.all(pairs.map(([from, to]) => edges.add(from, to, one)))
  const stored = (pairs: string[]): string[] =>
    pairs.flatMap(([from, to]) => (twoWay ? [from + to, to + from] : [from + to])).toSorted()

  /** Checks from both ends, to find an edge that remains in only one direction. */
  async function assertHolds(edges: Edges, ...pairs: string[]): Promise<void> {
    const nodes = [...'abxyz']
    const forwards = await Promise.all(
      nodes.map(async (node) => (await edges.targets(node)).map((to) => `${node}${String(to)}`)),
    )
    const backwards = await Promise.all(
      nodes.map(async (node) => (await edges.sources(node)).map((from) => `${String(from)}${node}`)),
    )
    assert.deepEqual(forwards.flat(), stored(pairs))
    assert.deepEqual(backwards.flat().toSorted(), stored(pairs))
  }

  it('finds an edge from both of its ends', [], async (edges) => {
    await assertHolds(edges)
    await link(edges, 'ay', 'bx', 'ax')
    await assertHolds(edges, 'ax', 'ay', 'bx')
    assert.deepEqual(
      [await edges.has('a', 'x'), await edges.has('x', 'a'), await edges.has('b', 'y')],
      [true, twoWay, false],
    )
    assert.equal(await edges.get('b', 'y'), undefined)
  })

  it('keeps one edge for a pair, with the payload that came last', [], async (edges) => {
    for (const payload of payloads) {
      await edges.add('a', 'x', payload)
      assert.deepEqual(await edges.get('a', 'x'), { from: 'a', to: 'x', payload })
      assert.deepEqual(await edges.get('x', 'a'), twoWay ? { from: 'x', to: 'a', payload } : undefined)
    }
    await assertHolds(edges, 'ax')
  })

  it('removes one edge, and says whether it was there', [], async (edges) => {
    await link(edges, 'ax', 'ay', 'bx')
    assert.deepEqual([await edges.remove('a', 'x'), await edges.remove('a', 'x')], [true, false])
    await assertHolds(edges, 'ay', 'bx')
  })

  it('removes the edges from a node, or to it, and no others', [], async (edges) => {
    await link(edges, 'ax', 'ay', 'bx', 'by')
    await edges.removeFrom('a')
    await assertHolds(edges, 'bx', 'by')
    await edges.removeTo('x')
    await assertHolds(edges, 'by')
  })

  it('applies writes in call order', [], async (edges) => {
    await Promise.all([
      link(edges, 'ax'),
      edges.removeTo('x'),
      link(edges, 'bx', 'by'),
      edges.remove('b', 'y'),
    ])
    await assertHolds(edges, 'bx')
  })

  it('takes keys of every type as ends, and gives them in key order', ['typedKeys'], async (edges) => {
    await Promise.all(
      orderedKeys()
        .toReversed()
        .map((key) => edges.add('hub', key, one)),
    )
    assert.deepEqual(await edges.targets('hub'), orderedKeys())
    for (const key of orderedKeys()) assert.deepEqual(await edges.sources(key), ['hub'])
  })

  it('adds, replaces and removes many edges at once', ['batches'], async (edges) => {
    await edges.addMany(['ax', 'ay', 'bx'].map(([from, to]) => ({ from, to, payload: one })))
    await edges.replace('a', [
      { to: 'y', payload: two },
      { to: 'z', payload: three },
    ])
    await assertHolds(edges, 'ay', 'az', 'bx')
    assert.deepEqual((await edges.get('a', 'y'))?.payload, two)
    assert.equal(
      await edges.removeMany(['az', 'bz'].map(([from, to]) => ({ from, to }))),
      stored(['az']).length,
    )
    await assertHolds(edges, 'ay', 'bx')
    await edges.removeAll()
    await assertHolds(edges)
  })

  it('stores nothing of a batch that has a bad key', ['batches'], async (edges) => {
    await assert.rejects(edges.addMany(['x', NaN].map((to) => ({ from: 'a', to, payload: one }))))
    await assertHolds(edges)
  })

  it('scans and counts whole edges', ['scans'], async (edges) => {
    const whole = (...pairs: string[]): unknown[] => pairs.map(([from, to]) => ({ from, to, payload: one }))
    await link(edges, 'bx', 'ay', 'ax')
    const all = stored(['ax', 'ay', 'bx'])
    assert.deepEqual(await collect(edges.edges()), whole(...all))
    assert.deepEqual(await collect(edges.outgoing('a')), whole('ax', 'ay'))
    assert.deepEqual(await collect(edges.incoming('x')), whole('ax', 'bx'))
    assert.deepEqual(await collect(edges.incoming('x', { reverse: true, limit: 1 })), whole('bx'))
    assert.deepEqual(
      [await edges.count(), await edges.countFrom('a'), await edges.countTo('y')],
      [all.length, 2, 1],
    )
  })

  it('reads and writes the same edges through its inverse', ['invert'], async (edges) => {
    const inverse = edges.invert()
    await link(edges, 'ax', 'ay')
    await assertHolds(inverse, 'xa', 'ya')
    await inverse.remove('x', 'a')
    await link(inverse, 'zb')
    await assertHolds(edges, 'ay', 'bz')
  })

  it('walks breadth first, and visits each node of a cycle once', ['walk'], async (edges) => {
    await link(edges, 'ab', 'bx', 'xa', 'xy')
    const walk = async (depth?: number): Promise<[Key, number][]> =>
      (await collect(edges.walk('a', { depth }))).map((step) => [step.key, step.depth])
    const extra = twoWay ? 0 : 1
    const steps = [
      ['b', 1],
      ['x', 1 + extra],
      ['y', 2 + extra],
    ]
    assert.deepEqual(await walk(), steps)
    assert.deepEqual(await walk(1 + extra), steps.slice(0, 2))
  })

  it('forgets an edge at both ends when its life ends', ['expiry'], async (edges) => {
    await edges.add('a', 'x', one, { ttl: HOUR_MS })
    await edges.add('a', 'y', one, { ttl: 20 })
    await eventually('an edge with a ttl of 20 ms to expire', async () => !(await edges.has('a', 'y')))
    await assertHolds(edges, 'ax')
  })

  it('keeps the writes of a transaction only if it commits', ['transactions'], async (edges, db) => {
    assert.ok(db, "the set-up gave no db; give { relation, db }, or pass without: ['transactions']")
    await link(edges, 'ax')
    const stop = new Error('stop')
    const write = async (inside: Edges): Promise<void> => {
      await inside.remove('a', 'x')
      await link(inside, 'by')
      await assertHolds(inside, 'by')
    }
    await assert.rejects(
      db.transaction((tx) => write(edges.in(tx)).then(() => Promise.reject(stop))),
      stop,
    )
    await assertHolds(edges, 'ax')
    await db.transaction((tx) => write(edges.in(tx)))
    await assertHolds(edges, 'by')
  })

  it("tells a watcher of each change to a node's edges, in order", ['watch'], async (edges) => {
    const watcher = edges.watch({ from: 'a', signal: patience() })
    await link(edges, 'bx', 'ax')
    await edges.add('a', 'x', two)
    await edges.remove('a', 'x')
    assert.deepEqual(
      (await firstEvents(watcher, 3)).map((event) =>
        'to' in event ? [event.op, event.to, event.payload] : event,
      ),
      [
        ['insert', 'x', one],
        ['update', 'x', two],
        ['delete', 'x', undefined],
      ],
    )
  })
}
