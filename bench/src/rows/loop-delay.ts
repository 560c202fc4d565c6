import { createHistogram, type RecordableHistogram } from 'node:perf_hooks'
import type { Subject } from '../subject.js'
import { LONG_ROW, puts, WRITERS } from './writes.js'

const TICK_MS = 1

/**
 * Records how long an event due in each millisecond waits, until the result is called.
 * `monitorEventLoopDelay` takes one sample for a stall of any length, which hides stalls from a percentile.
 */
export function watchLoop(microseconds: RecordableHistogram): () => void {
  let last = performance.now()
  function tick(): void {
    const now = performance.now()
    let late = now - last - TICK_MS
    last = now
    do {
      microseconds.record(Math.max(1, Math.round(late * 1000)))
      late -= TICK_MS
    } while (late >= 0)
  }
  const timer = setInterval(tick, TICK_MS)
  return () => {
    clearInterval(timer)
    tick()
  }
}

/** In milliseconds. */
export async function loopDelay(subject: Subject): Promise<Record<'p99' | 'worst', number>> {
  const microseconds = createHistogram()
  await puts(subject, WRITERS, { seconds: subject.seconds * LONG_ROW, watch: () => watchLoop(microseconds) })
  return { p99: microseconds.percentile(99) / 1000, worst: microseconds.max / 1000 }
}
