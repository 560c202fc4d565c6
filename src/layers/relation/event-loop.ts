import { setImmediate as nextTurn } from 'node:timers/promises'

const LONGEST_TURN_MS = 4

/** Many short scans in a row would block the event loop. Await the returned function between scans. */
export function eventLoopYielder(): () => Promise<void> {
  let since = performance.now()
  return async () => {
    if (performance.now() - since < LONGEST_TURN_MS) return
    await nextTurn()
    since = performance.now()
  }
}
