// The rows that open the main database with a cache that it does not have by default.
import { cpSync } from 'node:fs'
import { totalmem } from 'node:os'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { keyOf } from '../dataset.js'
import { uniform, zipf } from '../random.js'
import { STORES } from '../stores/index.js'
import { Subject } from '../subject.js'
import { inTurns } from './compare.js'
import { connectWarm, draw, fullScans, getEach, gets, sliceOfGets, timeSlices, uniformGets } from './reads.js'

/** Several times what a record takes in any store's cache. */
const ROOM_PER_RECORD = 1024
const LEAST_ROOM = 2 ** 28
const SKEWED_WARM_UP_GETS = 400_000

/** Uniform gets once every record has been read into a cache of bytes that holds them all. */
export async function warmGets(subject: Subject): Promise<number> {
  const { job, directory, data } = subject
  await subject.close()
  const memory = Math.min(totalmem(), process.constrainedMemory() || Infinity)
  const cacheBytes = Math.floor(Math.min(Math.max(LEAST_ROOM, data.size * ROOM_PER_RECORD), memory / 2))
  const roomy = new Subject(await STORES[job.store].load({ ...job, cacheBytes }), directory, data, job)
  await connectWarm(roomy, data.size)
  const result = await uniformGets(roomy)
  await roomy.close()
  return result
}

export async function cachedSkewedGets(subject: Subject): Promise<number | undefined> {
  if (!subject.adapter.hasObjectCache) return undefined
  await subject.close()
  await subject.connect({ objectCache: true })
  const store = await connectWarm(subject)
  const nextId = zipf(subject.data.size, 3)
  // A count rather than a time, so that a slower store does not start with an emptier cache.
  for (let filled = 0; filled < Math.min(subject.data.size, SKEWED_WARM_UP_GETS); filled += 1000) {
    await getEach(store, draw(1000, nextId).map(keyOf))
    await nextTurn()
  }
  const result = await gets(subject, nextId)
  await subject.close()
  return result
}

/** Our rates with the store's `cache`, as shares of those without it. A copy of the database has the cache. */
export async function cacheCost(subject: Subject): Promise<Partial<Record<'gets' | 'scans', number>>> {
  const { job, data, seconds } = subject
  if (STORES[job.store].peer !== undefined || subject.adapter.server) return {}
  await subject.close()
  const cached = subject.sibling('cached', data)
  cpSync(subject.directory, cached.directory, { recursive: true })
  await cached.connect({ objectCache: true })
  await connectWarm(cached)
  await connectWarm(subject)

  async function share(trial: (side: Subject, seconds: number) => Promise<number>): Promise<number> {
    const [on, off] = await inTurns(seconds, [(time) => trial(cached, time), (time) => trial(subject, time)])
    return on / off
  }

  const nextId = uniform(data.size, 22)
  const result = {
    gets: await share(async (side, time) => {
      const store = await side.connect()
      return timeSlices(time, () => sliceOfGets(store, data, nextId))
    }),
    scans: await share(fullScans),
  }
  await cached.finish()
  return result
}
