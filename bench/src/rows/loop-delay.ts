import { createHistogram, type RecordableHistogram } from 'node:perf_hooks'
import type { Subject } from '../subject.js'
import { LONG_ROW, puts, WRITERS } from './writes.js'

/**
 * Records how long an event due in each tick waits, until the result is called.
 * `monitorEventLoopDelay` takes one sample for a stall of any length, which hides stalls from a percentile.
 */
export function watchLoop(microseconds: RecordableHistogram, tickMs = 1): () => void {
  let last = performance.now()
  function tick(): void {
    const now = performance.now()
    let late = now - last - tickMs
    last = now
    do {
      microseconds.record(Math.max(1, Math.round(late * 1000)))
      late -= tickMs
    } while (late >= 0)
  }
  const timer = setInterval(tick, tickMs)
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
