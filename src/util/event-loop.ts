// Keeps asynchronous work that never really waits from holding the event loop.
//
// All such work on a thread shares one time slice. It starts when someone first asks for the time, and ends
// with the loop's next turn. So many tasks side by side hold the loop no longer than one does.
import { performance } from 'node:perf_hooks'
import { scheduler, setTimeout } from 'node:timers/promises'

const SLICE_MS = 5
/** Reading the clock would be a good part of a small call's cost. */
const CALLS_PER_CLOCK_READ = 8

// Fake timers replace `setImmediate` and the global clocks, and leave these alone.
const now = performance.now.bind(performance)
const immediate = scheduler.yield.bind(scheduler)

/** Resolves after `ms` of real time, even if a test has since replaced the timers. */
export const sleep: (ms: number) => Promise<void> = scheduler.wait.bind(scheduler)

const realTimeout = setTimeout

/** Like `sleep`, without keeping the process alive. */
export function idle(ms: number): Promise<void> {
  return realTimeout(ms, undefined, { ref: false })
}

/** Resolves at the end of the slice. */
let turn: Promise<void> | undefined
let dueAt = 0
let callsLeft = CALLS_PER_CLOCK_READ
let hasWaiter = false

function currentTurn(): Promise<void> {
  if (turn) return turn
  dueAt = now() + SLICE_MS
  return (turn = immediate().then(() => {
    turn = undefined
    hasWaiter = false
  }))
}

/** Whether the slice is used up, so that the caller should await `nextTurn`. */
export function isTurnDue(): boolean {
  if (turn) return now() >= dueAt
  void currentTurn()
  return false
}

/** Resolves once the event loop has turned. */
export function nextTurn(): Promise<void> {
  if (hasWaiter) return currentTurn()
  hasWaiter = true
  // The first to wait has had the slice, so it goes on after the others.
  return currentTurn().then(() => {})
}

/** The result of a small call: as it is, or after a turn if a loop of such calls has used up the slice. */
export function paced<T>(result: T): T | Promise<Awaited<T>> {
  return --callsLeft > 0 ? result : pacedByClock(result)
}

function pacedByClock<T>(result: T): T | Promise<Awaited<T>> {
  if (!isTurnDue()) {
    callsLeft = CALLS_PER_CLOCK_READ
    return result
  }
  // The count stays at its end, so that no later result overtakes this one.
  callsLeft = 0
  const turned = currentTurn()
  return Promise.resolve(result).then((value) => turned.then(() => value)) as Promise<Awaited<T>>
}

/** Like `items.map`, with turns. Nobody may change `items` meanwhile. */
export async function mapInSlices<Item, Result>(
  items: Iterable<Item>,
  map: (item: Item) => Result,
): Promise<Result[]> {
  const results: Result[] = []
  for (const item of items) {
    if (results.push(map(item)) % 64 === 0 && isTurnDue()) await nextTurn()
  }
  return results
}
