import type { Subject } from '../subject.js'
import { compactedSize, memory, size } from './footprint.js'
import { indexedPuts, indexLookups } from './indexes.js'
import { cachedSkewedGets, firstGets, fullScans, manyGets, ranges, skewedGets, uniformGets } from './reads.js'
import { load, puts, transfers, WRITERS } from './writes.js'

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
  /** Runs even when it is not shown, because the rows after it depend on it. */
  required?: boolean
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

/** Rows run in this order, on one database. The last two have a second one, with indexes. */
export const ROWS: Record<string, Row> = {
  load: { ...single(speed('Load, batches of 1,000', 'records/s'), load), required: true },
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
    measure: (subject) => puts(subject, WRITERS),
  }),
  transfers: warm({ metrics: { rate: speed(`${WRITERS} concurrent transfers`) }, measure: transfers }),
  memory: {
    metrics: { peak: cost('Peak memory', 'MiB'), anonymous: cost('  without mapped files', 'MiB') },
    measure: async () => memory(),
  },
  'zipf-cached': single(speed('Get, Zipf, object cache on'), cachedSkewedGets),
  compacted: single(cost('Size after compaction', 'MiB'), compactedSize),
  'index-lookup': single(speed('Index lookup of 20'), indexLookups),
  'index-puts': single(speed(`${WRITERS} putters, two indexes`), indexedPuts),
}
