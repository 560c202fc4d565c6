// Every store is offered the same puts a second, or one that writes faster would have less time to read.
import { setTimeout as sleep } from 'node:timers/promises'
import { type City, keyOf } from '../dataset.js'
import { uniform } from '../random.js'
import { settle, type Subject } from '../subject.js'
import { connectWarm, draw, getEach, type Slice, timeSlices, WARM_UP_SHARE } from './reads.js'
import { connectForWrites } from './writes.js'

export const OFFERED_PUTS = 5000
export const BURST_MS = 20
/** Below the fewest records that a run may have, so that one is always free to write. */
export const MOST_IN_FLIGHT = 500
const SLICE_GETS = 100

type Rates = Record<'gets' | 'puts', number>

export async function getsBesidePuts(subject: Subject): Promise<Rates> {
  const { data } = subject
  await connectWarm(subject)
  const store = await connectForWrites(subject)
  const nextRead = uniform(data.size, 14)
  const nextWrite = uniform(data.size, 15)
  /** By id. A record has one put in flight at most, so its last value is known. */
  const inFlight = new Map<number, Promise<unknown>>()
  const written = new Set<number>()

  function startPut(): void {
    let id = nextWrite()
    while (inFlight.has(id)) id = nextWrite()
    written.add(id)
    data.population[id] += 1
    inFlight.set(
      id,
      store.put(keyOf(id), data.record(id)).then(() => inFlight.delete(id)),
    )
  }

  async function offerPuts(done: AbortSignal): Promise<number> {
    const start = performance.now()
    let started = 0
    do {
      await sleep(BURST_MS)
      const due = ((performance.now() - start) / 1000) * OFFERED_PUTS
      for (; started < due && inFlight.size < MOST_IN_FLIGHT; started++) startPut()
    } while (!done.aborted)
    await Promise.all(inFlight.values())
    return (started / (performance.now() - start)) * 1000
  }

  function nextSlice(): Slice<(City | undefined)[]> {
    const ids = draw(SLICE_GETS, nextRead)
    const keys = ids.map(keyOf)
    const acknowledged = ids.map((id) => data.population[id] - (inFlight.has(id) ? 1 : 0))
    return {
      operations: keys.length,
      run: () => getEach(store, keys),
      check: (values) => ids.forEach((id, at) => subject.data.checkSince(id, values[at], acknowledged[at])),
    }
  }

  async function runFor(seconds: number): Promise<Rates> {
    const reading = new AbortController()
    // The puts run in the turn of the event loop that ends each slice, so their time counts against the gets.
    const [gets, puts] = await Promise.all([
      timeSlices(seconds, nextSlice).finally(() => reading.abort()),
      offerPuts(reading.signal),
    ])
    return { gets, puts }
  }

  await runFor(subject.seconds * WARM_UP_SHARE)
  await settle()
  const result = await runFor(subject.seconds)
  await subject.checkRecords([...written])
  return result
}
