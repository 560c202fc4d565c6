import { peakMemory } from '../memory.js'
import type { Subject } from '../subject.js'
import { openAfterCrash } from './crash.js'
import { compactedSize, size } from './footprint.js'
import { indexedPuts, indexLookups } from './indexes.js'
import { largeValues } from './large-values.js'
import { loopDelay } from './loop-delay.js'
import { getsBesidePuts, OFFERED_PUTS } from './mixed.js'
import { getsBesideProcesses, sharedGets, sharedLonePuts, sharedWrites } from './processes/index.js'
import { cachedSkewedGets, firstGets, fullScans, manyGets, ranges, skewedGets, uniformGets } from './reads.js'
import { threadedGets, THREADS } from './threads.js'
import { loadMain, LONG_ROW, puts, transfers, WRITERS } from './writes.js'

/** One line of the printed table. */
export interface Metric {
  label: string
  unit: string
  better: 'higher' | 'lower'
}

/** By metric name. A store that lacks the feature has no figure. */
export type Figures = Partial<Record<string, number>>

export interface Row {
  metrics: Record<string, Metric>
  /** Runs even when it is not shown, because the rows on the main database depend on it. */
  required?: boolean
  /** Needs none of the required rows. */
  standalone?: boolean
  /** Wants the store read through once beforehand, so that its pages are in memory. */
  warm?: boolean
  measure(subject: Subject): Promise<Figures>
}

const speed = (label: string, unit = 'ops/s'): Metric => ({ label, unit, better: 'higher' })
const cost = (label: string, unit: string): Metric => ({ label, unit, better: 'lower' })

function single(metric: Metric, measure: (subject: Subject) => Promise<number | undefined>): Row {
  return { metrics: { value: metric }, measure: async (subject) => ({ value: await measure(subject) }) }
}

const warm = (row: Row): Row => ({ ...row, warm: true })

function large(kilobytes: number, writers: number): Row {
  return {
    metrics: {
      gets: speed(`${kilobytes} KB values, uniform get`),
      puts: speed(`${kilobytes} KB values, ${writers} putters`),
    },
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
    Object.entries(rows).map(([name, row]) => [`processes-${count}-${name}`, { ...row, standalone: true }]),
  )
}

/** Rows run in this order, on one database. Those with indexes, large values or processes have their own. */
export const ROWS: Record<string, Row> = {
  load: { ...single(speed('Load, batches of 1,000', 'records/s'), loadMain), required: true },
  size: { ...single(cost('Size on disk', 'MiB'), size), required: true },
  first: { ...warm(single(speed('Get, first of each key'), firstGets)), required: true },
  get: warm(single(speed('Get, uniform'), uniformGets)),
  zipf: warm(single(speed('Get, Zipf'), skewedGets)),
  'get-many': warm(single(speed('getMany of 100'), manyGets)),
  scan: warm(single(speed('Full scan', 'records/s'), fullScans)),
  range: warm(single(speed('Range of 20'), ranges)),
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
      peak: cost('Peak memory', 'MiB'),
      anonymous: cost('  without mapped files', 'MiB'),
      native: cost('  native memory', 'MiB'),
    },
    measure: async () => peakMemory(),
  },
  'zipf-cached': single(speed('Get, Zipf, object cache on'), cachedSkewedGets),
  compacted: single(cost('Size after compaction', 'MiB'), compactedSize),
  'index-lookup': single(speed('Index lookup of 20'), indexLookups),
  'index-puts': single(speed(`${WRITERS} putters, two indexes`), indexedPuts),
  'values-4k': large(4, WRITERS),
  'values-100k': large(100, 64),
  threads: single(speed(`Get, uniform, ${THREADS} threads`), threadedGets),
  mixed: {
    metrics: {
      gets: speed('Get, uniform, beside writers'),
      puts: speed(OFFERED),
    },
    measure: getsBesidePuts,
  },
  'loop-delay': {
    metrics: { p99: cost('Event-loop delay, p99', 'ms'), worst: cost('  worst', 'ms') },
    measure: loopDelay,
  },
  crash: {
    metrics: { get: cost('Open after a crash, to first get', 'ms'), put: cost('  to first put', 'ms') },
    measure: openAfterCrash,
  },
  ...inProcesses(1),
  ...inProcesses(2),
  ...inProcesses(4),
}
