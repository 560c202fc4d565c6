import { collectMetrics } from 'cairnkv/admin'
import { AggregatorRegistry, Gauge, Registry } from 'prom-client'
import { open } from 'cairnkv'
import { join } from 'node:path'
import { outlive, throws, times, until } from './support/checks.mjs'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

async function scrape(registry) {
  const lines = (await registry.metrics()).split('\n').filter((line) => line !== '' && !line.startsWith('#'))
  return Object.fromEntries(
    lines.map((line) => /^(?:cairnkv_)?(.*) (\S+)$/.exec(line)).map(([, name, value]) => [name, +value]),
  )
}

function registryOf(db, ...args) {
  const registry = new Registry(...args)
  collectMetrics(db, registry)
  return registry
}

eachEngine('metrics count transactions, conflicts, commits and records', async (t, db) => {
  const registry = registryOf(db)
  const notes = await db.store('notes')
  const before = await scrape(registry)
  await db.transaction((tx) => notes.in(tx).put('a', 1))
  await db.view((tx) => notes.in(tx).get('a'))
  const loser = await db.begin()
  await notes.in(loser).put('b', await notes.in(loser).get('a'))
  await notes.put('a', 2)
  await t.throwsAsync(loser.commit(), { code: 'CONFLICT' })

  const after = await scrape(registry)
  const rise = (name) => after[name] - before[name]
  t.is(rise('transactions_total{kind="update"}'), 2)
  t.is(rise('transactions_total{kind="view"}'), 1)
  t.is(rise('conflicts_total'), 1)
  t.is(rise('commits_total'), 2)
  t.true(rise('commit_latency_seconds_count') >= 2)
  t.like(after, { up: 1, 'records{store="notes"}': 1, pending_bytes: 0 })
  await db.dropStore('notes')
  t.false('records{store="notes"}' in (await scrape(registry)))
})

inMode('btree', 'metrics give histograms, the cache, expiries, the disk and snapshots', async (t) => {
  const db = await openForTest(t, join(temporaryDirectory(t), 'db'))
  const registry = registryOf(db)
  const notes = await db.store('notes')
  await Promise.all(times(50, (key) => notes.put(key, key)))
  await notes.put('brief', 1, { ttl: 1 })
  await until('it is swept', async () => (await scrape(registry)).expired_total === 1)
  for (let round = 0; round < 20; round++) await notes.get(1)
  const start = performance.now()
  const view = await db.begin({ readOnly: true })
  await outlive(30)

  const metrics = await scrape(registry)
  const age = (performance.now() - start) / 1000
  const stats = await db.stats()
  t.true(metrics.oldest_snapshot_seconds >= 0.02 && metrics.oldest_snapshot_seconds <= age + 0.01)
  t.like(metrics, {
    snapshots: 1,
    cache_hits_total: stats.cache.hits,
    cache_misses_total: stats.cache.misses,
  })
  t.true(metrics.cache_hits_total > 0 && metrics.disk_bytes > 0)
  for (const [name, { bounds, counts, sum, count }] of [
    ['commit_latency_seconds', stats.commitLatency],
    ['commit_group_size', stats.groupSize],
  ]) {
    const upTo = (at) => counts.slice(0, at + 1).reduce((a, b) => a + b)
    for (const [at, bound] of bounds.entries()) t.is(metrics[`${name}_bucket{le="${bound}"}`], upTo(at))
    t.like(metrics, { [`${name}_bucket{le="+Inf"}`]: count, [`${name}_count`]: count, [`${name}_sum`]: sum })
  }
  t.true(metrics.commit_group_size_sum >= 51)
  await view.discard()
})

inMode('memory', 'a scrape reads the figures once, and survives a closed database', async (t) => {
  const db = await open({ engine: 'memory' })
  const registry = registryOf(db)
  new Gauge({ name: 'other', help: 'other', registers: [registry] }).set(7)
  const stats = db.stats.bind(db)
  let calls = 0
  db.stats = () => (calls++, stats())
  await scrape(registry)
  t.is(calls, 1)
  await db.close()
  t.deepEqual(await scrape(registry), { up: 0, other: 7 })
})

inMode('memory', 'metrics work as OpenMetrics and in a cluster, with any store name', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  await (await db.store('a"\n')).put(1, 1)
  const { commits } = await db.stats()
  const registry = registryOf(db, Registry.OPENMETRICS_CONTENT_TYPE)
  const expected = { commits_total: commits, 'records{store="a\\"\\n"}': 1 }
  t.like(await scrape(registry), expected)
  t.like(await scrape(registry), expected)

  const worker = await registryOf(db).getMetricsAsJSON()
  const cluster = await scrape(AggregatorRegistry.aggregate([worker, worker]))
  t.like(cluster, { ...expected, commits_total: 2 * commits })
})

inMode('memory', 'two databases share a registry by prefix, and metrics can be removed', async (t) => {
  const db = await openForTest(t, { engine: 'memory' })
  const registry = new Registry()
  const stop = collectMetrics(db, registry)
  throws(t, 'INVALID_OPTION', () => collectMetrics(db, registry))
  throws(t, 'INVALID_OPTION', () => collectMetrics(db, registry, { prefix: 'a-b' }))
  throws(t, 'INVALID_OPTION', () => collectMetrics(db))
  throws(t, 'INVALID_OPTION', () => collectMetrics(registry, db))
  collectMetrics(await openForTest(t, { engine: 'memory' }), registry, { prefix: 'second_' })
  registry.resetMetrics()
  t.like(await scrape(registry), { up: 1, second_up: 1 })
  stop()
  t.like(await scrape(registry), { up: undefined, second_up: 1 })
})
