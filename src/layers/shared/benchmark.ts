// Measures a database as it is deployed, in a store of its own.
import { randomBytes, randomInt, randomUUID } from 'node:crypto'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Database, Store } from '../../db/index.js'
import { CairnError, checkSignal, hasCode } from '../../util/errors.js'
import { checkOptions, invalidOption, positive, type Rule, rule, signal } from '../../util/options.js'

/** The size of a benchmark. It may write 256 MiB in all, in up to 10,000 batches. */
interface BenchmarkOptions {
  /** How many records to write: 10,000 by default, and at most a million. */
  records?: number
  /** The size of each value: 100 by default, and at most 1 MiB. */
  valueBytes?: number
  /** The records in each commit: 1,000 by default, and at most 100,000. */
  batchSize?: number
  /** Stops it with `ABORTED`. */
  signal?: AbortSignal
}

/** The size that was run, and what was measured. */
interface BenchmarkResult {
  records: number
  valueBytes: number
  batchSize: number
  /** Records written, one batch after another. */
  writesPerSecond: number
  /** Batches committed. */
  commitsPerSecond: number
  /** Random records read, one after another. */
  readsPerSecond: number
  /** Records read by one scan. */
  scannedPerSecond: number
}

type Size = Pick<BenchmarkResult, 'records' | 'valueBytes' | 'batchSize'>
type Scratch = Store<Uint8Array, number>

const MAX_BYTES = 256 << 20
const MAX_BATCHES = 10_000
/** On a server each read is a round trip. */
const MAX_READS = 20_000
const READS_PER_TURN = 250

const SCRATCH_NAME = /^\$bench-(\d{13})-[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/
/** A younger scratch store may belong to a run in another process. */
const ABANDONED_AFTER_MS = 3_600_000

function upTo(max: number): Rule {
  return rule(`a whole number from 1 to ${max}`, (value) => positive.accepts(value) && Number(value) <= max)
}

/** Fills in the defaults, and refuses a size that is out of bounds. */
export function sizeOf(options: BenchmarkOptions): Size {
  checkOptions<BenchmarkOptions>('the benchmark', options, {
    records: upTo(1_000_000),
    valueBytes: upTo(1 << 20),
    batchSize: upTo(100_000),
    signal,
  })
  const { records = 10_000, valueBytes = 100, batchSize = 1000 } = options
  if (records * valueBytes > MAX_BYTES) {
    throw invalidOption(
      `${records} records of ${valueBytes} bytes are more than the benchmark's 256 MiB; ask for fewer or smaller ones`,
    )
  }
  if (records / batchSize > MAX_BATCHES) {
    throw invalidOption(
      `${records} records in batches of ${batchSize} are more than the benchmark's ${MAX_BATCHES} commits; ask for fewer records or larger batches`,
    )
  }
  return { records, valueBytes, batchSize: Math.min(batchSize, records) }
}

/** Writes, reads and scans records in a new store with a random name, which it drops however the run ends. */
export async function runBenchmark(db: Database, options: BenchmarkOptions = {}): Promise<BenchmarkResult> {
  const size = sizeOf(options)
  const { records, batchSize } = size
  await dropAbandoned(db)
  const name = `$bench-${Date.now()}-${randomUUID()}`
  const store = await createScratch(db, name)
  let result: BenchmarkResult
  try {
    const writing = await write(store, size, options)
    result = {
      ...size,
      writesPerSecond: rate(records, writing),
      commitsPerSecond: rate(Math.ceil(records / batchSize), writing),
      readsPerSecond: await readRate(store, size, options),
      scannedPerSecond: await scanRate(store, options),
    }
  } catch (error) {
    // The first error is the useful one. If the drop fails too, a later run removes the store.
    await db.dropStore(name).catch(() => {})
    throw error
  }
  await db.dropStore(name)
  return result
}

async function createScratch(db: Database, name: string): Promise<Scratch> {
  try {
    return await db.store<Uint8Array, number>(name, { codec: 'bytes', mustNotExist: true })
  } catch (cause) {
    // Only a read-only handle answers `STORE_NOT_FOUND` when asked to create a store.
    if (!hasCode(cause, 'STORE_NOT_FOUND')) throw cause
    throw new CairnError('READ_ONLY', 'a benchmark writes; open the database without readOnly', { cause })
  }
}

/** Drops the scratch stores of runs whose process was killed. */
async function dropAbandoned(db: Database): Promise<void> {
  for (const name of await db.storeNames()) {
    const began = SCRATCH_NAME.exec(name)?.[1]
    if (began && Date.now() - Number(began) > ABANDONED_AFTER_MS) await db.dropStore(name)
  }
}

/** Gives the milliseconds that the writes took, without those spent making values. */
async function write(store: Scratch, size: Size, options: BenchmarkOptions): Promise<number> {
  const { records, valueBytes, batchSize } = size
  let elapsed = 0
  for (let first = 0; first < records; first += batchSize) {
    await yieldToEventLoop(options)
    const length = Math.min(batchSize, records - first)
    // Random, so that an engine that compresses gains nothing by it.
    const noise = randomBytes(length * valueBytes)
    const batch = Array.from({ length }, (_, at): [number, Uint8Array] => [
      first + at,
      noise.subarray(at * valueBytes, (at + 1) * valueBytes),
    ])
    const start = performance.now()
    await store.putMany(batch)
    elapsed += performance.now() - start
  }
  return elapsed
}

async function readRate(store: Scratch, { records }: Size, options: BenchmarkOptions): Promise<number> {
  const keys = Array.from({ length: Math.min(records, MAX_READS) }, () => randomInt(records))
  const start = performance.now()
  for (const [at, key] of keys.entries()) {
    if (at % READS_PER_TURN === 0) await yieldToEventLoop(options)
    await store.getOrThrow(key)
  }
  return rate(keys.length, performance.now() - start)
}

async function scanRate(store: Scratch, options: BenchmarkOptions): Promise<number> {
  let scanned = 0
  const start = performance.now()
  for await (const _entry of store.entries({ signal: options.signal })) scanned += 1
  return rate(scanned, performance.now() - start)
}

/** Local reads resolve at once, so a loop of them would keep a server from answering. */
async function yieldToEventLoop(options: BenchmarkOptions): Promise<void> {
  await nextTurn()
  checkSignal(options.signal)
}

function rate(count: number, milliseconds: number): number {
  const exact = (count * 1000) / Math.max(milliseconds, 0.001)
  return Number(exact.toPrecision(4))
}
