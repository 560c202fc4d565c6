import { setTimeout as sleep } from 'node:timers/promises'
import { hasCode } from '../../util/errors.js'
import { outsideBatch } from './batch.js'

const RETRY_MS = 1000

interface Follower<Event> {
  watch(): AsyncIterable<Event>
  hear(event: Event): unknown
  /** Reads again whatever is held, after events were missed. */
  catchUp(): Promise<void>
  report(error: unknown): void
  readonly signal: AbortSignal
}

/** Watches from this call on, until the signal or the database ends it. */
export function follow<Event>(follower: Follower<Event>): void {
  const first = follower.watch()
  void outsideBatch(async () => {
    for (let feed: AsyncIterable<Event> | undefined = first; ; feed = undefined) {
      try {
        if (!feed) {
          feed = follower.watch()
          await follower.catchUp()
        }
        for await (const event of feed) {
          try {
            await follower.hear(event)
          } catch (error) {
            if (!hasCode(error, 'CLOSED') && !follower.signal.aborted) follower.report(error)
          }
        }
        return
      } catch (error) {
        if (follower.signal.aborted || hasCode(error, 'CLOSED', 'STORE_NOT_FOUND')) return
        await feed?.[Symbol.asyncIterator]().return?.()
        if (hasCode(error, 'WATCH_OVERFLOW')) continue
        follower.report(error)
        await sleep(RETRY_MS, undefined, { ref: false })
      }
    }
  })
}
