import { setTimeout as sleep } from 'node:timers/promises'
import { hasCode } from '../../util/errors.js'
import { outsideBatch } from './batch.js'

const RETRY_MS = 1000

interface Subscriber<Event> {
  watch(): AsyncIterable<Event>
  onEvent(event: Event): unknown
  /** Reads every loaded object again, after events were missed. */
  resync(): Promise<void>
  report(error: unknown): void
  readonly signal: AbortSignal
}

/** Watches from this call on, until the signal or the database ends it. */
export function subscribe<Event>(subscriber: Subscriber<Event>): void {
  const first = subscriber.watch()
  void outsideBatch(async () => {
    for (let feed: AsyncIterable<Event> | undefined = first; ; feed = undefined) {
      try {
        if (!feed) {
          feed = subscriber.watch()
          await subscriber.resync()
        }
        for await (const event of feed) {
          try {
            await subscriber.onEvent(event)
          } catch (error) {
            if (!hasCode(error, 'CLOSED') && !subscriber.signal.aborted) subscriber.report(error)
          }
        }
        return
      } catch (error) {
        if (subscriber.signal.aborted || hasCode(error, 'CLOSED', 'STORE_NOT_FOUND')) return
        await feed?.[Symbol.asyncIterator]().return?.()
        if (hasCode(error, 'WATCH_OVERFLOW')) continue
        subscriber.report(error)
        await sleep(RETRY_MS, undefined, { ref: false })
      }
    }
  })
}
