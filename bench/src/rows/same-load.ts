// An open loop: puts fall due at a fixed rate, whether or not the store has answered those before.
import { createHistogram } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { keyOf } from '../dataset.js'
import { uniform } from '../random.js'
import { settle, type Subject } from '../subject.js'
import { watchLoop } from './loop-delay.js'
import { WARM_UP_SHARE } from './reads.js'
import { connectForWrites, LONG_ROW } from './writes.js'

/** Under half of the slowest embedded peer's top rate. */
export const SAME_LOAD = 10_000

/** Puts a second, and the rest in milliseconds. */
type Waits = Record<'rate' | 'p50' | 'p99' | 'delay' | 'worstDelay', number>

export async function sameLoad(subject: Subject): Promise<Waits> {
  const { data } = subject
  const store = await connectForWrites(subject)
  const nextId = uniform(data.size, 21)
  /** By id. A record has one put in flight at most, so its last value is known. */
  const inFlight = new Map<number, Promise<void>>()
  const written = new Set<number>()

  async function runFor(seconds: number): Promise<Waits> {
    const [latencies, delays] = [createHistogram(), createHistogram()]
    const total = Math.ceil(seconds * SAME_LOAD)
    const stopWatching = watchLoop(delays)
    const start = performance.now()
    const dueAt = (put: number): number => start + (put / SAME_LOAD) * 1000

    async function put(id: number, due: number): Promise<void> {
      written.add(id)
      data.population[id] += 1
      await store.put(keyOf(id), data.record(id))
      latencies.record(Math.max(1, Math.round((performance.now() - due) * 1000)))
      inFlight.delete(id)
    }

    for (let started = 0; started < total;) {
      await sleep(1)
      const now = performance.now()
      while (started < total && dueAt(started) <= now && inFlight.size < data.size / 2) {
        const id = nextId()
        if (!inFlight.has(id)) inFlight.set(id, put(id, dueAt(started++)))
      }
    }
    await Promise.all(inFlight.values())
    stopWatching()
    return {
      rate: (total / (performance.now() - start)) * 1000,
      p50: latencies.percentile(50) / 1000,
      p99: latencies.percentile(99) / 1000,
      delay: delays.percentile(99) / 1000,
      worstDelay: delays.max / 1000,
    }
  }

  await runFor(subject.seconds * LONG_ROW * WARM_UP_SHARE)
  await settle()
  const result = await runFor(subject.seconds * LONG_ROW)
  await subject.checkRecords([...written])
  return result
}
