import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { OPERATIONS } from './growth/operations.js'
import { ROWS } from './rows/index.js'
import { LONG_ROW } from './rows/writes.js'
import { PEER_CACHE_BYTES } from './stores/adapter.js'
import { STORES } from './stores/index.js'
import { targetsFor } from './targets.js'

export interface Options {
  records: number
  serverRecords: number
  runs: number
  seconds: number
  cacheBytes?: number
  /** Those of the main table. */
  rows: string[]
  growth: { rows: string[]; n?: number; engine: 'btree' | 'lsm'; limitSeconds: number }
  stores: string[]
  dir: string
  json: boolean
  chart?: string
  from?: string
  help: boolean
}

export const USAGE = `Usage: npm run bench -- [flags]
  --records N    records to load, at least 1000 (default 1000000)
  --server-records N
                 the most to load into a store on PostgreSQL (default 100000)
  --runs N       interleaved runs; the median is shown (default 3)
  --seconds N    length of each timed row; those of concurrent writes take ${LONG_ROW} times that (default 1)
  --cache-mib N  each store's cache of bytes (default: cairnkv's own default, and ${PEER_CACHE_BYTES / 2 ** 20} for a peer)
  --rows a,b     ${Object.keys(ROWS).join(', ')}
                 ${Object.keys(OPERATIONS).join(', ')}
                 growth, processes and processes-N stand for all rows that start so,
                 and targets for those that have a target
  --growth-n N   N for the growth table (default: each operation's own)
  --growth-engine NAME
                 btree or lsm, for the growth table (default btree)
  --growth-limit N
                 seconds that one process of the growth table may take (default 60)
  --stores a,b   ${Object.keys(STORES).join(', ')}
  --dir PATH     where to put the databases (default target/bench)
  --json         print JSON, with the figures of every run
  --chart FILE   also draw cairnkv's ratios as an SVG chart
  --from FILE    report on saved --json output, without measuring`

function wholeNumber(flag: string, text: string, least: number): number {
  const value = Number(text)
  if (Number.isInteger(value) && value >= least && value < 2 ** 31) return value
  throw new Error(`--${flag} must be a whole number from ${least} to ${2 ** 31 - 1}, not "${text}"`)
}

function duration(text: string): number {
  const value = Number(text)
  if (Number.isFinite(value) && value >= 0.01) return value
  throw new Error(`--seconds must be a number from 0.01 up, not "${text}"`)
}

function engine(text: string): 'btree' | 'lsm' {
  if (text === 'btree' || text === 'lsm') return text
  throw new Error(`--growth-engine must be btree or lsm, not "${text}"`)
}

/** Some names stand for several rows. */
function selects(name: string, entry: string): boolean {
  if (name === 'targets') return targetsFor(0).some(({ row }) => row === entry)
  return entry === name || (/^(processes|growth$)/.test(name) && entry.startsWith(`${name}-`))
}

function selection(flag: string, text: string, table: object): string[] {
  const known = Object.keys(table)
  const names = text.split(',')
  const unknown = names.find((name) => !known.some((entry) => selects(name, entry)))
  if (unknown !== undefined) throw new Error(`--${flag} has no "${unknown}"; choose from ${known.join(', ')}`)
  return known.filter((entry) => names.some((name) => selects(name, entry)))
}

/** A store on a server gets fewer, since reading each record once costs it a round trip apiece. */
export function recordsFor(
  store: string,
  { records, serverRecords }: Pick<Options, 'records' | 'serverRecords'>,
): number {
  return STORES[store].onServer ? Math.min(records, serverRecords) : records
}

export function parseOptions(): Options {
  const usualStores = Object.keys(STORES).filter((name) => !STORES[name].onRequest)
  const allRows = { ...ROWS, ...OPERATIONS }
  const { values } = parseArgs({
    options: {
      records: { type: 'string', default: '1000000' },
      'server-records': { type: 'string', default: '100000' },
      runs: { type: 'string', default: '3' },
      seconds: { type: 'string', default: '1' },
      'cache-mib': { type: 'string' },
      rows: { type: 'string', default: Object.keys(allRows).join() },
      'growth-n': { type: 'string' },
      'growth-engine': { type: 'string', default: 'btree' },
      'growth-limit': { type: 'string', default: '60' },
      stores: { type: 'string', default: usualStores.join() },
      // The system's temporary directory is often in memory, where a sync costs nothing.
      dir: { type: 'string', default: fileURLToPath(new URL('../../target/bench', import.meta.url)) },
      json: { type: 'boolean', default: false },
      chart: { type: 'string' },
      from: { type: 'string' },
      help: { type: 'boolean', default: false },
    },
  })
  const { 'cache-mib': cacheMib, 'growth-n': growthN } = values
  const rows = selection('rows', values.rows, allRows)
  return {
    ...values,
    records: wholeNumber('records', values.records, 1000),
    serverRecords: wholeNumber('server-records', values['server-records'], 1000),
    runs: wholeNumber('runs', values.runs, 1),
    seconds: duration(values.seconds),
    cacheBytes: cacheMib === undefined ? undefined : wholeNumber('cache-mib', cacheMib, 1) * 2 ** 20,
    rows: rows.filter((row) => row in ROWS),
    growth: {
      rows: rows.filter((row) => row in OPERATIONS),
      n: growthN === undefined ? undefined : wholeNumber('growth-n', growthN, 2),
      engine: engine(values['growth-engine']),
      limitSeconds: wholeNumber('growth-limit', values['growth-limit'], 1),
    },
    stores: selection('stores', values.stores, STORES),
  }
}
