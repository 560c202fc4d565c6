import assert from 'node:assert/strict'
import { createHistogram } from 'node:perf_hooks'
import { type Dataset, type Entry, keyOf } from '../dataset.js'
import { sampleMemory } from '../memory.js'
import { uniform } from '../random.js'
import type { Connection } from '../stores/adapter.js'
import { settle, type Subject } from '../subject.js'
import { WARM_UP_SHARE } from './reads.js'

export const WRITERS = 256
/** How many times `--seconds` a row runs if it has to see checkpoints. */
export const LONG_ROW = 3
const WARM_UP_BATCHES = 20

export async function load(subject: Subject, batchSize = subject.data.batchSize): Promise<number> {
  const { data } = subject
  const store = await subject.connect()
  let elapsed = 0
  for (let first = 0; first < data.size; first += batchSize) {
    const batch: Entry[] = []
    for (let id = first; id < Math.min(first + batchSize, data.size); id++) batch.push(data.entry(id))
    const start = performance.now()
    await store.putMany(batch)
    elapsed += performance.now() - start
    sampleMemory()
  }
  return (data.size / elapsed) * 1000
}

const warmed = new WeakSet<Connection>()

/** Rewrites some records, since a log that is still growing syncs slower than one being reused. */
export async function connectForWrites(subject: Subject): Promise<Connection> {
  const store = await subject.connect()
  if (warmed.has(store)) return store
  warmed.add(store)
  const nextId = uniform(subject.data.size, 6)
  for (let batch = 0; batch < WARM_UP_BATCHES; batch++) {
    await store.putMany(Array.from({ length: subject.data.batchSize }, () => subject.data.entry(nextId())))
  }
  return store
}

/** Operations a second, and latencies in milliseconds. */
export type Throughput = Record<'rate' | 'p50' | 'p99' | 'worst', number>

/** Makes one write, keeps the model in step, and marks the records in `touched`. */
export type Write = (store: Connection, writer: number, touched: Uint8Array) => Promise<unknown>

interface Timing {
  seconds: number
  /** Called as the timed part starts. What it returns is called as that ends. */
  watch?: () => () => void
}

/** Keeps `writers` writes in flight, then reads back every record that `write` marked as touched. */
async function drive(
  subject: Subject,
  writers: number,
  { seconds, watch }: Timing,
  write: Write,
): Promise<Throughput> {
  const store = await connectForWrites(subject)
  const touched = new Uint8Array(subject.data.size)

  async function runFor(limitMs: number): Promise<Throughput> {
    const microseconds = createHistogram()
    const start = performance.now()
    async function keepWriting(writer: number): Promise<void> {
      for (let now = performance.now(); now - start < limitMs;) {
        const called = now
        await write(store, writer, touched)
        now = performance.now()
        microseconds.record(Math.max(1, Math.round((now - called) * 1000)))
      }
    }
    await Promise.all(Array.from({ length: writers }, (_, writer) => keepWriting(writer)))
    return {
      rate: (microseconds.count / (performance.now() - start)) * 1000,
      p50: microseconds.percentile(50) / 1000,
      p99: microseconds.percentile(99) / 1000,
      worst: microseconds.max / 1000,
    }
  }

  await runFor(seconds * 1000 * WARM_UP_SHARE)
  await settle()
  const stopWatching = watch?.()
  const result = await runFor(seconds * 1000).finally(stopWatching)
  assert.ok(touched.includes(1), 'the row wrote nothing')
  const ids: number[] = []
  touched.forEach((wasTouched, id) => wasTouched && ids.push(id))
  await subject.checkRecords(ids)
  return result
}

/** Each of `writers` has records of its own, so the last value of each is known. */
export function putter(data: Dataset, writers: number, seed: number): Write {
  const nextSlot = uniform(Math.floor(data.size / writers), seed)
  return (store, writer, touched) => {
    const id = nextSlot() * writers + writer
    touched[id] = 1
    data.population[id] += 1
    return store.put(keyOf(id), data.record(id))
  }
}

/** Transfers commute, so the final populations are known in any order, and a lost update shows. */
export function transferrer(data: Dataset, seed: number): Write {
  const nextId = uniform(data.size, seed)
  const nextDistance = uniform(data.size - 1, seed + 1)
  return ({ transfer }, writer, touched) => {
    assert.ok(transfer, 'the store has no transactions')
    const from = nextId()
    const to = (from + 1 + nextDistance()) % data.size
    const amount = writer + 1
    touched[from] = touched[to] = 1
    data.population[from] -= amount
    data.population[to] += amount
    return transfer(keyOf(from), keyOf(to), amount)
  }
}

export function puts(
  subject: Subject,
  writers: number,
  timing: Timing = { seconds: subject.seconds },
): Promise<Throughput> {
  return drive(subject, writers, timing, putter(subject.data, writers, 7 + writers))
}

export async function transfers(subject: Subject): Promise<Partial<Throughput>> {
  if (!(await subject.connect()).transfer) return {}
  return drive(subject, WRITERS, { seconds: subject.seconds * LONG_ROW }, transferrer(subject.data, 9))
}
