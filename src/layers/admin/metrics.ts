// Gives a prom-client registry the figures of `db.stats()`. The database has counted them already, and prom-client's
// own histogram can only be fed one value at a time, so these are objects with the `get` that a registry calls.
import type { Database, Stats } from '../../db/index.js'
import { checkArgument, checkOptions, invalidOption, rule } from '../../util/options.js'
import { databaseRule, having } from '../../util/rules.js'

/** The part of a prom-client `Registry` that is used. */
export interface MetricsRegistry {
  /** Gets each metric once. Its type is `never` so that prom-client need not be installed. */
  registerMetric(metric: never): void
  /** Tells whether a name is taken. */
  getSingleMetric(name: string): unknown
  /** Called only for the metrics that `collectMetrics` added. */
  removeSingleMetric(name: string): void
}

/** Options of `collectMetrics`. */
export interface MetricsOptions {
  /** What each name starts with: `'cairnkv_'` by default. Give each database in a registry its own. */
  prefix?: string
}

interface Sample {
  value: number
  labels: Record<string, string | number>
  metricName?: string
}

interface Definition {
  name: string
  help: string
  type: 'counter' | 'gauge' | 'histogram'
  /** How a cluster's workers combine. What describes the shared database must not be added up. */
  aggregator: 'sum' | 'max' | 'min'
  samples(stats: Stats | undefined, name: string): Sample[]
}

type Read<T> = (stats: Stats) => T

function metricDefinition(
  type: Definition['type'],
  name: string,
  help: string,
  read: Read<number | Sample[]>,
  aggregator: Definition['aggregator'] = 'sum',
): Definition {
  const samples = (stats: Stats | undefined): Sample[] => {
    const value = stats ? read(stats) : []
    return typeof value === 'number' ? [{ value, labels: {} }] : value
  }
  return { name, help, type, aggregator, samples }
}

function histogram(name: string, help: string, read: Read<Stats['groupSize']>): Definition {
  const samples = (stats: Stats | undefined, fullName: string): Sample[] => {
    if (!stats) return []
    const { bounds, counts, sum } = read(stats)
    let count = 0
    const buckets = counts.map((inBucket, at) => ({
      metricName: `${fullName}_bucket`,
      labels: { le: bounds[at] ?? '+Inf' },
      value: (count += inBucket),
    }))
    return [
      ...buckets,
      { metricName: `${fullName}_sum`, labels: {}, value: sum },
      { metricName: `${fullName}_count`, labels: {}, value: count },
    ]
  }
  return { name, help, type: 'histogram', aggregator: 'sum', samples }
}

const definitions: Definition[] = [
  {
    name: 'up',
    help: 'Whether the database gave its figures',
    type: 'gauge',
    aggregator: 'min',
    samples: (stats) => [{ value: stats ? 1 : 0, labels: {} }],
  },
  metricDefinition('counter', 'transactions_total', 'Transactions begun', ({ transactions }) => [
    { value: transactions.updates, labels: { kind: 'update' } },
    { value: transactions.views, labels: { kind: 'view' } },
  ]),
  metricDefinition('counter', 'commits_total', 'Writes and transactions committed', (stats) => stats.commits),
  metricDefinition(
    'counter',
    'conflicts_total',
    'Transactions that lost to another write',
    (stats) => stats.conflicts,
  ),
  histogram(
    'commit_latency_seconds',
    'From accepting a commit to its answer',
    (stats) => stats.commitLatency,
  ),
  histogram('commit_group_size', 'Commits that shared a sync', (stats) => stats.groupSize),
  metricDefinition('gauge', 'pending_bytes', 'Writes that wait for the disk', (stats) => stats.pendingBytes),
  metricDefinition(
    'counter',
    'cache_hits_total',
    'Reads that the record cache answered',
    ({ cache }) => cache.hits,
  ),
  metricDefinition(
    'counter',
    'cache_misses_total',
    'Reads that missed the record cache',
    ({ cache }) => cache.misses,
  ),
  metricDefinition('gauge', 'cache_bytes', 'The size of the record cache', ({ cache }) => cache.bytes),
  metricDefinition(
    'gauge',
    'records',
    'Live records in each store, counters and relation',
    ({ stores }) => stores.map(({ name, records }) => ({ value: records, labels: { store: name } })),
    'max',
  ),
  metricDefinition('counter', 'expired_total', 'Expired records removed', (stats) => stats.expired),
  metricDefinition(
    'gauge',
    'disk_bytes',
    'The size of the database on disk',
    (stats) => stats.sizeOnDisk,
    'max',
  ),
  metricDefinition('gauge', 'snapshots', 'Open scans and transactions', ({ snapshots }) => snapshots.open),
  metricDefinition(
    'gauge',
    'oldest_snapshot_seconds',
    'The age of the oldest open snapshot',
    ({ snapshots }) => snapshots.oldestAgeMs / 1000,
    'max',
  ),
]

const registryRule = having('a prom-client Registry', 'registerMetric')
const prefixRule = rule(
  'letters, digits and underscores that start with no digit',
  (value) => typeof value === 'string' && /^[a-z_]\w*$/i.test(value),
)

/**
 * Adds the database's metrics to a prom-client registry, and gives the function that removes them. They are read
 * at each scrape. While the database is closed or out of reach, the scrape succeeds with `cairnkv_up` at 0.
 */
export function collectMetrics(
  db: Database,
  registry: MetricsRegistry,
  options?: MetricsOptions,
): () => void {
  checkArgument('the first argument of collectMetrics', db, databaseRule)
  checkArgument('the second argument of collectMetrics', registry, registryRule)
  checkOptions<MetricsOptions>('collectMetrics', options, { prefix: prefixRule })
  const prefix = options?.prefix ?? 'cairnkv_'
  const taken = definitions.find(({ name }) => registry.getSingleMetric(prefix + name))
  if (taken) throw invalidOption(`the registry has ${prefix}${taken.name} already; pass another prefix`)

  const read = coalescedStats(db)
  const metrics = new Map(definitions.map((each) => [prefix + each.name, metricOf(each, prefix, read)]))
  for (const metric of metrics.values()) registry.registerMetric(metric as never)
  return () => {
    for (const [name, metric] of metrics)
      if (registry.getSingleMetric(name) === metric) registry.removeSingleMetric(name)
  }
}

/** A scrape asks for all its metrics in one go, and they share one call of `stats`. */
function coalescedStats(db: Database): () => Promise<Stats | undefined> {
  let reading: Promise<Stats | undefined> | undefined
  return () => {
    if (reading) return reading
    queueMicrotask(() => (reading = undefined))
    return (reading = db.stats().catch(() => undefined))
  }
}

function metricOf(definition: Definition, prefix: string, read: () => Promise<Stats | undefined>): object {
  const { help, type, aggregator } = definition
  // An OpenMetrics registry renames counters in place, so `get` must look the name up each time.
  const metric = {
    name: prefix + definition.name,
    help,
    type,
    aggregator,
    async get() {
      const { name } = metric
      return { name, help, type, aggregator, values: definition.samples(await read(), name) }
    },
    /** The counts are the database's, and `resetMetrics` leaves them. */
    reset() {},
  }
  return metric
}
