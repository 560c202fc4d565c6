import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { ROWS } from './rows/index.js'
import { STORES } from './stores/index.js'

export interface Options {
  records: number
  serverRecords: number
  runs: number
  seconds: number
  rows: string[]
  stores: string[]
  dir: string
  json: boolean
  help: boolean
}

export const USAGE = `Usage: npm run bench -- [flags]
  --records N    records to load, at least 1000 (default 1000000)
  --server-records N
                 the most to load into a store on PostgreSQL (default 100000)
  --runs N       interleaved runs; the median is shown (default 3)
  --seconds N    length of each timed row (default 1)
  --rows a,b     ${Object.keys(ROWS).join(', ')}
  --stores a,b   ${Object.keys(STORES).join(', ')}
  --dir PATH     where to put the databases (default target/bench)
  --json         print JSON, with the figures of every run`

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

function selection(flag: string, text: string, table: object): string[] {
  const known = Object.keys(table)
  const names = text.split(',')
  const unknown = names.find((name) => !known.includes(name))
  if (unknown !== undefined) throw new Error(`--${flag} has no "${unknown}"; choose from ${known.join(', ')}`)
  return known.filter((name) => names.includes(name))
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
  const { values } = parseArgs({
    options: {
      records: { type: 'string', default: '1000000' },
      'server-records': { type: 'string', default: '100000' },
      runs: { type: 'string', default: '3' },
      seconds: { type: 'string', default: '1' },
      rows: { type: 'string', default: Object.keys(ROWS).join() },
      stores: { type: 'string', default: usualStores.join() },
      // The system's temporary directory is often in memory, where a sync costs nothing.
      dir: { type: 'string', default: fileURLToPath(new URL('../../target/bench', import.meta.url)) },
      json: { type: 'boolean', default: false },
      help: { type: 'boolean', default: false },
    },
  })
  return {
    ...values,
    records: wholeNumber('records', values.records, 1000),
    serverRecords: wholeNumber('server-records', values['server-records'], 1000),
    runs: wholeNumber('runs', values.runs, 1),
    seconds: duration(values.seconds),
    rows: selection('rows', values.rows, ROWS),
    stores: selection('stores', values.stores, STORES),
  }
}
