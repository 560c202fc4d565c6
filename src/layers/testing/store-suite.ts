import assert from 'node:assert/strict'
import { isDeepStrictEqual } from 'node:util'
import type { Key, Store } from '../../db/index.js'
import { callable, checkArgument, checkOptions } from '../../util/options.js'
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
  'updates',
  'versions',
  'expiry',
  'transactions',
  'watch',
] as const

/** A group of cases that `storeSuite` can leave out. */
export type StoreFeature = (typeof features)[number]

/** A store, or a wrapper with the same methods. It needs only these four if `without` names every feature. */
export type StoreLike<Value> = Pick<Store<Value>, 'get' | 'put' | 'has' | 'delete'>

/** Options of `storeSuite`. */
export interface StoreSuiteOptions<Value> {
  /** Values that must come back equal, of which the first three differ. By default, plain JSON data. */
  values?: readonly Value[]
  /** What the wrapper does not offer. */
  without?: readonly StoreFeature[]
}

/** Declares, through `test`, the cases that a store must pass. `setUp` runs before each one and gives an empty store. */
export function storeSuite<Value = unknown>(
  test: TestFunction,
  setUp: (defer: Defer) => StoreLike<Value> | PromiseLike<StoreLike<Value>>,
  options?: StoreSuiteOptions<Value>,
): void {
  checkArgument('the first argument of storeSuite', test, callable)
  checkArgument('the second argument of storeSuite', setUp, callable)
  checkOptions<StoreSuiteOptions<Value>>('storeSuite', options, {
    values: samplesRule,
    without: listOf(features),
  })
  const { values = plainValues() as Value[], without = [] } = options ?? {}
  const [one, two, three] = values
  const declare = casesOf(test, setUp)
  const it = (title: string, needs: StoreFeature[], body: (store: Store<Value>) => Promise<void>): void => {
    if (!needs.some((need) => without.includes(need))) declare(title, (store) => body(store as Store<Value>))
  }
  const fill = (store: Store<Value>, keys: Key[]): Promise<unknown> =>
    Promise.all(keys.map((key) => store.put(key, one)))

  it('puts, overwrites and deletes a record, and leaves its neighbour', [], async (store) => {
    assert.deepEqual([await store.get('a'), await store.has('a')], [undefined, false])
    await fill(store, ['a', 'ab'])
    assert.deepEqual(await store.get('a'), one)
    await store.put('a', two)
    assert.deepEqual(await store.get('a'), two)
    assert.deepEqual([await store.delete('a'), await store.delete('a')], [true, false])
    assert.deepEqual([await store.get('a'), await store.has('a')], [undefined, false])
    assert.deepEqual(await store.get('ab'), one)
  })

  it('gives back every value as it went in', [], async (store) => {
    await Promise.all(values.map((value, at) => store.put(`k${at}`, value)))
    for (const [at, value] of values.entries()) {
      assert.deepEqual(await store.get(`k${at}`), value)
      assert.equal(await store.has(`k${at}`), true)
    }
  })

  for (const [kind, needs, keys] of [
    ['strings that look alike', [], ['', 'a', 'A', 'a ', 'a\0', 'a/b', 'a:b', 'é', 'e\u0301', '__proto__']],
    ['keys of every type', ['typedKeys'], orderedKeys()],
  ] as [string, StoreFeature[], Key[]][]) {
    it(`keeps ${kind} apart`, needs, async (store) => {
      await fill(store, keys)
      for (const key of keys) {
        assert.deepEqual([key, await store.get(key)], [key, one])
        await store.put(key, two)
      }
    })
  }

  it('applies writes to a key in call order', [], async (store) => {
    await Promise.all([
      store.put('a', one),
      store.delete('a'),
      store.put('a', two),
      store.put('b', one),
      store.delete('b'),
    ])
    assert.deepEqual([await store.get('a'), await store.get('b')], [two, undefined])
  })

  it('reads, writes and deletes many records at once', ['batches'], async (store) => {
    await store.putMany([
      ['a', one],
      ['b', two],
      ['a', three],
    ])
    assert.deepEqual(await store.getMany(['b', 'missing', 'a', 'b']), [two, undefined, three, two])
    assert.equal(await store.deleteMany(['a', 'missing']), 1)
    assert.deepEqual(await store.getMany(['a', 'b']), [undefined, two])
  })

  it('stores nothing of a batch that has a bad key', ['batches'], async (store) => {
    await assert.rejects(
      store.putMany([
        ['a', one],
        [NaN, two],
      ]),
    )
    assert.equal(await store.has('a'), false)
  })

  it('scans and counts every kind of range, in both directions', ['scans'], async (store) => {
    await fill(store, ['d', 'ba', 'a', 'c', 'b'])
    for (const [range, keys] of [
      [{}, ['a', 'b', 'ba', 'c', 'd']],
      [{ gt: 'b' }, ['ba', 'c', 'd']],
      [{ gte: 'b', lt: 'c' }, ['b', 'ba']],
      [{ gte: 'aa', lte: 'c' }, ['b', 'ba', 'c']],
      [{ prefix: 'b' }, ['b', 'ba']],
      [{ gt: 'c', lt: 'b' }, []],
    ] as const) {
      assert.deepEqual(await collect(store.keys(range)), keys)
      assert.deepEqual(await collect(store.keys({ ...range, reverse: true })), keys.toReversed())
      assert.deepEqual(
        await collect(store.keys({ ...range, reverse: true, limit: 2 })),
        keys.toReversed().slice(0, 2),
      )
      assert.equal(await store.count(range), keys.length)
    }
  })

  it('scans the values that were put', ['scans'], async (store) => {
    const entries = values.map((value, at) => [String(at).padStart(9, '0'), value] as const)
    await Promise.all(entries.map(([key, value]) => store.put(key, value)))
    assert.deepEqual(await collect(store.entries()), entries)
    assert.deepEqual(await collect(store.values()), values)
  })

  it('orders keys by type and then by value', ['scans', 'typedKeys'], async (store) => {
    await fill(store, orderedKeys().toReversed())
    assert.deepEqual(await collect(store.keys()), orderedKeys())
    assert.deepEqual(await collect(store.keys({ prefix: ['a'] })), [
      ['a', 'b'],
      ['a', 1],
    ])
  })

  it('shows a scan the records as they were when it began', ['scans'], async (store) => {
    const keys = Array.from({ length: 100 }, (_, at) => `k${100 + at}`)
    await fill(store, keys)
    const seen: Key[] = []
    for await (const key of store.keys()) {
      if (seen.push(key) === 1) await Promise.all([store.delete('k199'), store.put('z', one)])
    }
    assert.deepEqual(seen, keys)
  })

  it('clears a range, and then everything', ['scans'], async (store) => {
    await fill(store, ['a', 'b', 'c'])
    await store.clear({ gt: 'a', lte: 'b' })
    assert.deepEqual([await store.has('a'), await store.has('b'), await store.has('c')], [true, false, true])
    await store.clear()
    assert.deepEqual([await store.count(), await store.get('a')], [0, undefined])
  })

  it('updates and replaces only a record that is there', ['updates'], async (store) => {
    await assert.rejects(
      store.update('a', () => one),
      { code: 'NOT_FOUND' },
    )
    await assert.rejects(store.replace('a', one), { code: 'NOT_FOUND' })
    await store.put('a', three)
    await store.replace('a', one)
    const advance = (value: Value): Value => (isDeepStrictEqual(value, one) ? two : three)
    await Promise.all([store.update('a', advance), store.update('a', advance)])
    assert.deepEqual(await store.get('a'), three)
  })

  it('refuses a write whose version is out of date', ['versions'], async (store) => {
    const mismatch = { code: 'VERSION_MISMATCH' }
    await store.put('a', one, { ifVersion: null })
    await assert.rejects(store.put('a', two, { ifVersion: null }), mismatch)
    const ifVersion = (await store.getEntry('a'))?.version
    await store.put('a', two, { ifVersion })
    await assert.rejects(store.put('a', three, { ifVersion }), mismatch)
    await assert.rejects(store.delete('a', { ifVersion }), mismatch)
    assert.deepEqual(await store.get('a'), two)
  })

  it('forgets a record when its life ends, unless it was overwritten', ['expiry'], async (store) => {
    await store.put('renewed', one, { ttl: 20 })
    await store.put('renewed', two)
    await store.put('long', one, { ttl: HOUR_MS })
    await store.put('short', one, { ttl: 20 })
    await eventually(
      'a record with a ttl of 20 ms to expire',
      async () => (await store.get('short')) === undefined,
    )
    assert.equal(await store.has('short'), false)
    assert.deepEqual([await store.get('renewed'), await store.get('long')], [two, one])
  })

  it('keeps the writes of a transaction only if it commits', ['transactions'], async (store) => {
    await store.put('a', one)
    const stop = new Error('stop')
    const write = async (inside: Store<Value>): Promise<void> => {
      await Promise.all([inside.delete('a'), inside.put('b', two)])
      assert.deepEqual([await inside.get('a'), await inside.get('b')], [undefined, two])
    }
    const failing = store.transaction((tx) => write(store.in(tx)).then(() => Promise.reject(stop)))
    await assert.rejects(failing, stop)
    assert.deepEqual([await store.get('a'), await store.get('b')], [one, undefined])
    await store.transaction((tx) => write(store.in(tx)))
    assert.deepEqual([await store.get('a'), await store.get('b')], [undefined, two])
  })

  it('lets one of several transactions claim a free key', ['transactions'], async (store) => {
    const claim = (value: Value): Promise<boolean> =>
      store.transaction(async (tx) => {
        if (await store.in(tx).has('a')) return false
        await store.in(tx).put('a', value)
        return true
      })
    const won = await Promise.all([one, two, three].map(claim))
    assert.deepEqual(
      [await store.get('a')],
      [one, two, three].filter((_, at) => won[at]),
    )
  })

  it('tells a watcher of each change in its range, in order', ['watch'], async (store) => {
    const watcher = store.watch({ prefix: 'a', signal: patience() })
    await store.put('b', one)
    await store.put('a', one)
    await store.put('a', two)
    await store.delete('a')
    assert.deepEqual(
      (await firstEvents(watcher, 3)).map(({ op, key, value, previous }) => [op, key, value, previous]),
      [
        ['insert', 'a', one, undefined],
        ['update', 'a', two, one],
        ['delete', 'a', undefined, two],
      ],
    )
  })
}
