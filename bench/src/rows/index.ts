import type { RunResult } from '../job.js'
import { peakMemory } from '../memory.js'
import type { Subject } from '../subject.js'
import { cacheCost, cachedSkewedGets, warmGets } from './caches.js'
import { openAfterCrash } from './crash.js'
import { compactedSize, size, smallSize } from './footprint.js'
import { indexedPuts, indexLookups } from './indexes.js'
import { jsonDocuments } from './json.js'
import { largeValues } from './large-values.js'
import { loopDelay } from './loop-delay.js'
import { getsBesidePuts, OFFERED_PUTS } from './mixed.js'
import { getsBesideProcesses, sharedGets, sharedLonePuts, sharedWrites } from './processes/index.js'
import {
  connectWarm,
  firstGets,
  freshGets,
  fullScans,
  manyGets,
  ranges,
  skewedGets,
  uniformGets,
} from './reads.js'
import { SAME_LOAD, sameLoad } from './same-load.js'
import { threadedGets, THREADS } from './threads.js'
import { load, LONG_ROW, puts, transfers, WRITERS } from './writes.js'

/** One line of the printed table. */
export interface Metric {
  label: string
  unit: string
  better: 'higher' | 'lower'
  /** The figure is already a ratio, to our own rate in another set-up. */
  isRatio?: boolean
}

/** By metric name. A store that lacks the feature has no figure. */
export type Figures = Partial<Record<string, number>>

export interface Row {
  metrics: Record<string, Metric>
  /** Earlier rows that must run, shown or not. By default the load, and `size`, which closes the store. */
  needs?: string[]
  /** Only reads the main database, and does not care how it was loaded. */
  onlyReads?: boolean
  measure(subject: Subject, earlier: RunResult): Promise<Figures>
}

const BULK_BATCH = 50_000

const speed = (label: string, unit = 'ops/s'): Metric => ({ label, unit, better: 'higher' })
const cost = (label: string, unit: string): Metric => ({ label, unit, better: 'lower' })
const share = (label: string): Metric => ({ label, unit: 'ratio', better: 'higher', isRatio: true })

function single(
  metric: Metric,
  measure: (subject: Subject, earlier: RunResult) => Promise<number | undefined>,
): Row {
  return {
    metrics: { value: metric },
    measure: async (subject, earlier) => ({ value: await measure(subject, earlier) }),
  }
}

function warm(row: Row): Row {
  return {
    ...row,
    async measure(subject, earlier) {
      await connectWarm(subject)
      return row.measure(subject, earlier)
    },
  }
}

const reading = (row: Row): Row => ({ ...row, onlyReads: true })
const standalone = (row: Row): Row => ({ ...row, needs: [] })

/** Larger batches save minutes, where no row that is shown could tell. */
function loadMain(subject: Subject): Promise<number> {
  const isBulk = subject.job.rows.every(
    (name) => ROWS[name].onlyReads || (name !== 'load' && ROWS[name].needs?.length === 0),
  )
  return isBulk ? load(subject, BULK_BATCH) : load(subject)
}

function large(kilobytes: number, writers: number): Row {
  return {
    metrics: {
      gets: speed(`${kilobytes} KB values, uniform get`),
      puts: speed(`${kilobytes} KB values, ${writers} putters`),
    },
    needs: [],
    measure: (subject) => largeValues(subject, kilobytes * 1000, writers),
  }
}

const OFFERED = `  puts, of ${OFFERED_PUTS.toLocaleString('en-US')} offered`

function inProcesses(count: number): Record<string, Row> {
  const who = count === 1 ? '1 process, shared' : `${count} processes`
  const rows: Record<string, Row> = {
    ...(count === 1 && { get: single(speed(`${who}: get, uniform`), sharedGets) }),
    put: single(speed(`${who}: ${count === 1 ? 'lone put' : 'one putter each'}`), (subject) =>
      sharedLonePuts(subject, count),
    ),
    puts: single(speed(`${who}: ${WRITERS} putters`), (subject) => sharedWrites(subject, count, 'puts')),
    transfers: single(speed(`${who}: ${WRITERS} transfers`), (subject) =>
      sharedWrites(subject, count, 'transfers'),
    ),
  }
  if (count > 1) {
    rows.mixed = {
      metrics: {
        gets: speed(`${who}: get beside writers`),
        puts: speed(OFFERED),
        unthrottledGets: speed(`${who}: get beside ${WRITERS} putters`),
        unthrottledPuts: speed('  puts, unthrottled'),
      },
      measure: (subject) => getsBesideProcesses(subject, count),
    }
  }
  return Object.fromEntries(
    Object.entries(rows).map(([name, row]) => [`processes-${count}-${name}`, standalone(row)]),
  )
}

/** Rows run in this order, on one database. Those with indexes, large values or processes have their own. */
export const ROWS: Record<string, Row> = {
  load: standalone(single(speed('Load, batches of 1,000', 'records/s'), loadMain)),
  'get-fresh': { ...single(speed('Get, uniform, 2 s after loading'), freshGets), needs: ['load'] },
  size: { ...single(cost('Size on disk', 'MiB'), size), needs: ['load'] },
  first: reading(single(speed('Get, first of each key'), (subject) => firstGets(subject))),
  get: reading(warm(single(speed('Get, uniform'), uniformGets))),
  zipf: reading(warm(single(speed('Get, Zipf'), skewedGets))),
  'get-many': reading(warm(single(speed('getMany of 100'), manyGets))),
  scan: reading(warm(single(speed('Full scan', 'records/s'), (subject) => fullScans(subject)))),
  range: reading(warm(single(speed('Range of 20'), ranges))),
  put: warm({ metrics: { rate: speed('Lone put') }, measure: (subject) => puts(subject, 1) }),
  puts: warm({
    metrics: {
      rate: speed(`${WRITERS} concurrent putters`),
      p50: cost('  p50 latency', 'ms'),
      p99: cost('  p99 latency', 'ms'),
      worst: cost('  worst latency', 'ms'),
    },
    measure: (subject) => puts(subject, WRITERS, { seconds: subject.seconds * LONG_ROW }),
  }),
  transfers: warm({ metrics: { rate: speed(`${WRITERS} concurrent transfers`) }, measure: transfers }),
  memory: {
    metrics: {
      anonymous: cost("The process's own memory, peak", 'MiB'),
      native: cost('  outside the JavaScript heap', 'MiB'),
      peak: cost('  with mapped files', 'MiB'),
    },
    needs: ['get', 'scan', 'puts', 'transfers'],
    measure: async () => peakMemory(),
  },
  'same-load': warm({
    metrics: {
      rate: speed(`Puts, of ${SAME_LOAD.toLocaleString('en-US')} offered`),
      p50: cost('  p50 latency', 'ms'),
      p99: cost('  p99 latency', 'ms'),
      delay: cost('  event-loop delay, p99', 'ms'),
      worstDelay: cost('  event-loop delay, worst', 'ms'),
    },
    measure: sameLoad,
  }),
  'loop-delay': warm({
    metrics: { p99: cost('Event-loop delay at top rate, p99', 'ms'), worst: cost('  worst', 'ms') },
    measure: loopDelay,
  }),
  mixed: {
    metrics: {
      gets: speed('Get, uniform, beside writers'),
      puts: speed(OFFERED),
    },
    measure: getsBesidePuts,
  },
  threads: reading(single(speed(`Get, uniform, ${THREADS} threads`), threadedGets)),
  'get-warm': reading(single(speed('Get, uniform, cache holds the data'), warmGets)),
  'zipf-cached': reading(single(speed('Get, Zipf, object cache on'), cachedSkewedGets)),
  'cache-cost': reading({
    metrics: { gets: share('Object cache on / off, uniform get'), scans: share('  full scan') },
    measure: cacheCost,
  }),
  crash: {
    metrics: { get: cost('Open after a crash, to first get', 'ms'), put: cost('  to first put', 'ms') },
    measure: openAfterCrash,
  },
  compacted: single(cost('Size after compaction', 'MiB'), compactedSize),
  'size-small': single(cost('Size on disk, set up to be small', 'MiB'), smallSize),
  'index-lookup': standalone(single(speed('Index lookup of 20'), indexLookups)),
  'index-puts': standalone(single(speed(`${WRITERS} putters, two indexes`), indexedPuts)),
  'values-4k': large(4, WRITERS),
  'values-100k': large(100, 64),
  json: standalone({
    metrics: {
      size: cost('JSON of 1 to 10 KB, compacted size', 'MiB'),
      compressedSize: cost('  with our compression on', 'MiB'),
      gets: speed('JSON of 1 to 10 KB, uniform get'),
      compressedGets: share('  compression on / off'),
    },
    measure: jsonDocuments,
  }),
  ...inProcesses(1),
  ...inProcesses(2),
  ...inProcesses(4),
}

/** The rows that are shown and those that they need, in order. */
export function rowsToRun(shown: string[]): string[] {
  const wanted = new Set(shown)
  for (const name of wanted) for (const need of ROWS[name].needs ?? ['size']) wanted.add(need)
  return Object.keys(ROWS).filter((name) => wanted.has(name))
}
