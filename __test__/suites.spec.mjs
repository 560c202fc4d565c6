import test from 'ava'
import { open } from 'cairnkv'
import { relation } from 'cairnkv/relation'
import { relationSuite, storeSuite } from 'cairnkv/testing'
import { eachEngine } from './support/modes.mjs'

/** Runs a suite as a runner would. */
async function run(suite, setUp, options) {
  const cases = []
  suite((title, body) => cases.push({ title, body }), setUp, options)
  const failures = []
  for (const { title, body } of cases) await body().catch((error) => failures.push({ title, error }))
  return { count: cases.length, failures }
}

let made = 0
const storeIn = (db, options) => db.store(`store ${made++}`, options)
const relationIn = async (db, options) => ({
  db,
  relation: await relation(db, `relation ${made++}`, options),
})

async function memory(defer) {
  const db = await open({ engine: 'memory' })
  defer(() => db.close())
  return db
}

eachEngine('a store passes storeSuite', async (t, db) => {
  t.deepEqual(await run(storeSuite, () => storeIn(db)), { count: 18, failures: [] })
})

eachEngine('a relation passes relationSuite', async (t, db) => {
  t.deepEqual(await run(relationSuite, () => relationIn(db)), { count: 14, failures: [] })
})

const codec = {
  name: 'point',
  encode: ({ x, y }) => Uint8Array.of(x, y),
  decode: ([x, y]) => ({ x, y }),
}
const points = [
  { x: 0, y: 0 },
  { x: 1, y: 255 },
  { x: 2, y: 3 },
]
const under = (name) => (title, body) => test(`${name} ${title}`, (t) => t.notThrowsAsync(body))

storeSuite(under('a store with a custom codec'), async (defer) => storeIn(await memory(defer), { codec }), {
  values: points,
})
storeSuite(under('a cached view'), async (defer) =>
  (await storeIn(await memory(defer), { cache: { maxEntries: 5 } })).under('tenant'),
)
relationSuite(
  under('a relation with a custom codec'),
  async (defer) => relationIn(await memory(defer), { codec }),
  { payloads: points },
)
relationSuite(
  under('a two-way relation'),
  async (defer) => relationIn(await memory(defer), { twoWay: true }),
  { twoWay: true },
)

function wrap(real, changes) {
  return new Proxy(real, {
    get: (_, name) =>
      changes(real)[name] ?? (typeof real[name] === 'function' ? real[name].bind(real) : real[name]),
  })
}

function failsAt(t, { failures }, title) {
  t.true(
    failures.some((failure) => title.test(failure.title)),
    failures.map((failure) => failure.title).join('\n'),
  )
}

for (const [fault, title, changes] of [
  [
    'takes a falsy value for a missing one',
    /every value/,
    (s) => ({ has: async (key) => Boolean(await s.get(key)) }),
  ],
  [
    'ignores versions',
    /version/,
    (s) => ({ put: (key, value, options) => s.put(key, value, { ttl: options?.ttl }) }),
  ],
  ['ignores its transaction', /only if it commits/, (s) => ({ in: () => s })],
  ['ignores reverse', /both directions/, (s) => ({ keys: (range) => s.keys({ ...range, reverse: false }) })],
  [
    'writes a batch piecemeal',
    /bad key/,
    (s) => ({
      putMany: async (all) => {
        for (const entry of all) await s.put(...entry)
      },
    }),
  ],
  [
    'loses concurrent updates',
    /updates/,
    (s) => ({ update: async (key, change) => s.put(key, change(await s.getOrThrow(key))) }),
  ],
]) {
  test(`storeSuite fails a wrapper that ${fault}`, async (t) => {
    failsAt(
      t,
      await run(storeSuite, async (defer) => wrap(await storeIn(await memory(defer)), changes)),
      title,
    )
  })
}

for (const [fault, title, changes] of [
  ['reads the wrong end', /both of its ends/, (r) => ({ sources: (key) => r.targets(key) })],
  [
    'keeps the first payload',
    /came last/,
    (r) => ({ add: async (from, to, ...rest) => (await r.has(from, to)) || r.add(from, to, ...rest) }),
  ],
  ['removes too much', /no others/, (r) => ({ removeFrom: () => r.removeAll() })],
  ['ignores its transaction', /only if it commits/, (r) => ({ in: () => r })],
]) {
  test(`relationSuite fails a wrapper that ${fault}`, async (t) => {
    const setUp = async (defer) => {
      const fixture = await relationIn(await memory(defer))
      return { ...fixture, relation: wrap(fixture.relation, changes) }
    }
    failsAt(t, await run(relationSuite, setUp, { without: ['watch'] }), title)
  })
}

test('both suites fail a codec that loses a field', async (t) => {
  const lossy = { codec: { ...codec, decode: ([x]) => ({ x, y: 0 }) } }
  failsAt(
    t,
    await run(storeSuite, async (defer) => storeIn(await memory(defer), lossy), { values: points }),
    /every value/,
  )
  failsAt(
    t,
    await run(relationSuite, async (defer) => relationIn(await memory(defer), lossy), { payloads: points }),
    /came last/,
  )
})

test('a wrapper with four methods passes when every feature is left out', async (t) => {
  const without = ['typedKeys', 'batches', 'scans', 'updates', 'versions', 'expiry', 'transactions', 'watch']
  const setUp = async (defer) => {
    const store = await storeIn(await memory(defer))
    return Object.fromEntries(['get', 'put', 'has', 'delete'].map((name) => [name, store[name].bind(store)]))
  }
  t.deepEqual(await run(storeSuite, setUp, { without }), { count: 4, failures: [] })
})

test('the suites refuse options that would weaken them unnoticed', (t) => {
  for (const options of [
    { without: ['scan'] },
    { values: [1, 2] },
    { values: [1, 2, 1] },
    { payloads: [1, 2, 3] },
  ])
    t.throws(() => storeSuite(t.fail, t.fail, options), { code: 'INVALID_OPTION' })
  t.throws(() => relationSuite(t.fail), { code: 'INVALID_OPTION' })
})
