import type { Store } from '../../db/index.js'
import { hasCode } from '../../util/errors.js'
import type { WatchCallback } from './types.js'

/** Tells `callback` of every change to an item from now on, until the function that it gives is called. */
export function watchItems(
  store: Store<unknown, string>,
  callback: WatchCallback,
  report: (error: unknown) => void,
): () => Promise<void> {
  let feed = store.watch()
  let stopped = false

  async function notify(...event: Parameters<WatchCallback>): Promise<void> {
    await callback(...event)
  }

  async function follow(): Promise<void> {
    try {
      for await (const { op, key } of feed) {
        if (key !== undefined)
          notify(op === 'insert' || op === 'update' ? 'update' : 'remove', key).catch(report)
      }
    } catch (error) {
      if (stopped || hasCode(error, 'CLOSED')) return
      if (!hasCode(error, 'WATCH_OVERFLOW')) throw error
      feed = store.watch()
      follow().catch(report)
      report(error)
    }
  }

  follow().catch(report)
  return async () => {
    stopped = true
    feed.close()
  }
}
