import assert from 'node:assert/strict'
import { type Key, open } from '../../db/index.js'
import { callable, checkArgument } from '../../util/options.js'
import { type Backend, mirror, type MirrorRecord, restoreFrom, type StoreBatch } from '../mirror/index.js'
import { idOf } from '../shared/key-id.js'
import { streamOf } from '../shared/streams.js'
import { awkwardKeys, awkwardNames, awkwardValues } from './samples.js'
import { casesOf, type Defer, type TestFunction } from './suite.js'

/** Connects to the same storage each time, which starts empty. Each call stands for a restart, so return a new object if you can. */
export type BackendFixture = () => Backend | PromiseLike<Backend>

const record = (key: Key, value: unknown, expiresAt?: number): MirrorRecord => ({ key, value, expiresAt })

function change(
  name: string,
  op: StoreBatch['op'],
  records: MirrorRecord[] = [],
  deleted: Key[] = [],
): StoreBatch {
  return { name, op, records: streamOf(records), deleted }
}

async function apply(connect: BackendFixture, ...stores: StoreBatch[]): Promise<void> {
  await (await connect()).apply({ stores, checkpoint: 'applied' })
}

async function assertHolds(connect: BackendFixture, store: string, expected: MirrorRecord[]): Promise<void> {
  const found = []
  for await (const { key, value, expiresAt } of (await connect()).read(store))
    found.push({ key, value, expiresAt })
  const byKey = (a: MirrorRecord, b: MirrorRecord): number => (idOf(a.key) < idOf(b.key) ? -1 : 1)
  assert.deepEqual(found.toSorted(byKey), expected.toSorted(byKey))
}

/**
 * Declares, through `test`, the cases that a backend of `cairnkv/mirror` must pass. `setUp` runs before each one,
 * makes an empty place, and gives a function that connects to it.
 */
export function backendSuite(
  test: TestFunction,
  setUp: (defer: Defer) => BackendFixture | PromiseLike<BackendFixture>,
): void {
  checkArgument('the first argument of backendSuite', test, callable)
  checkArgument('the second argument of backendSuite', setUp, callable)
  const it = casesOf(test, setUp)

  it('starts with nothing, and keeps the last checkpoint', async (connect) => {
    assert.equal(await (await connect()).checkpoint(), undefined)
    await assertHolds(connect, 'unknown', [])
    for (const checkpoint of ['first', JSON.stringify({ text: `é'"\\`.repeat(5000) })]) {
      await (await connect()).apply({ stores: [], checkpoint })
      assert.equal(await (await connect()).checkpoint(), checkpoint)
    }
  })

  it('updates, replaces and drops a store, and takes each batch twice', async (connect) => {
    const [a, b, c] = [record('a', { n: 1 }, 4e12), record('b', { n: 2 }), record('c', { n: 3 }, 4e12 + 1)]
    const changed = record('a', { other: true })
    await apply(connect, change('bystander', 'update', [a]))
    const steps: [() => StoreBatch, MirrorRecord[]][] = [
      [() => change('s', 'update', [a, b, c]), [a, b, c]],
      [() => change('s', 'update', [changed], ['b', 'never there']), [changed, c]],
      [() => change('s', 'replace', [b]), [b]],
      [() => change('s', 'drop'), []],
      [() => change('s', 'update', [c]), [c]],
      [() => change('s', 'replace'), []],
    ]
    for (const [batch, expected] of steps.flatMap((step) => [step, step])) {
      await apply(connect, batch())
      await assertHolds(connect, 's', expected)
    }
    await assertHolds(connect, 'bystander', [a])
  })

  it('moves and swaps stores, if it has renames', async (connect) => {
    if (!(await connect()).renames) return
    const [a, b, c] = [record('a', { n: 1 }), record('b', { n: 2 }), record('c', { n: 3 })]
    await apply(connect, change('x', 'update', [a]), change('y', 'update', [b]))
    await apply(
      connect,
      { ...change('x', 'update', [c]), from: 'y' },
      { ...change('y', 'update'), from: 'x' },
    )
    await assertHolds(connect, 'x', [b, c])
    await assertHolds(connect, 'y', [a])
    await apply(connect, { ...change('y', 'update', [], ['c']), from: 'x' })
    await assertHolds(connect, 'x', [])
    await assertHolds(connect, 'y', [b])
  })

  it('keeps every type of key apart, and finds each again', async (connect) => {
    const records = (): MirrorRecord[] => awkwardKeys().map((key, at) => record(key, at))
    await apply(connect, change('s', 'replace', records()))
    await apply(connect, change('s', 'update', records()))
    await assertHolds(connect, 's', records())
    await apply(connect, change('s', 'update', [], awkwardKeys()))
    await assertHolds(connect, 's', [])
  })

  it('gives back every type of value exactly', async (connect) => {
    const records = (): MirrorRecord[] => awkwardValues().map((value, at) => record(at, value))
    await apply(connect, change('s', 'replace', records()))
    await assertHolds(connect, 's', records())
  })

  it('treats the names of stores as text', async (connect) => {
    await apply(connect, ...awkwardNames().map((name, at) => change(name, 'replace', [record('k', at)])))
    for (const [at, name] of awkwardNames().entries()) await assertHolds(connect, name, [record('k', at)])
  })

  it('holds many records, and a record with thousands of fields', async (connect) => {
    const many = Array.from({ length: 1100 }, (_, at) => record(at, { at }))
    const wide = record(
      'k',
      Object.fromEntries(Array.from({ length: 2100 }, (_, at) => [`f${at}`, `${at}`.repeat(9)])),
    )
    await apply(connect, change('many', 'replace', many), change('wide', 'replace', [wide]))
    await assertHolds(connect, 'many', many)
    await assertHolds(connect, 'wide', [wide])
  })

  it('keeps its checkpoint when a batch fails part-way, and if atomic its records too', async (connect) => {
    const [old, fresh] = [record('k', { old: 1 }), record('k', { fresh: 1 })]
    await apply(connect, change('s', 'replace', [old]))
    async function* failing(): AsyncGenerator<MirrorRecord> {
      yield fresh
      throw new Error('the source failed')
    }
    const backend = await connect()
    const stores = [change('s', 'replace', [fresh]), { ...change('t', 'replace'), records: failing() }]
    await assert.rejects(backend.apply({ stores, checkpoint: 'failed' }))
    assert.equal(await (await connect()).checkpoint(), 'applied')
    if (backend.atomic) await assertHolds(connect, 's', [old])
    await backend.apply({
      stores: ['s', 't'].map((name) => change(name, 'replace', [fresh])),
      checkpoint: 'again',
    })
    for (const name of ['s', 't']) await assertHolds(connect, name, [fresh])
  })

  it('carries a memory database from one life to the next', async (connect, defer) => {
    for (let life = 0; life < 3; life++) {
      const db = await open({ engine: 'memory' })
      defer(() => db.close())
      assert.equal(await restoreFrom(db, await connect()), life)
      const failed = new AbortController()
      const onError = (error: unknown): void => failed.abort(error)
      await using handle = await mirror(db, await connect(), { onError })
      await handle.caughtUp({ signal: failed.signal })
      const lives = await db.store('lives')
      await lives.put(life, new Date(life))
      await handle.caughtUp({ signal: failed.signal })
      assert.deepEqual(
        await lives.values().toArray(),
        Array.from({ length: life + 1 }, (_, at) => new Date(at)),
      )
    }
  })
}
