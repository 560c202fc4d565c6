// One worker thread of the row `threads`.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { parentPort, workerData } from 'node:worker_threads'
import { Dataset } from '../dataset.js'
import type { Handover } from '../job.js'
import { uniform } from '../random.js'
import { STORES } from '../stores/index.js'
import { Subject } from '../subject.js'
import { scanAll, sliceOfGets, timeSlices } from './reads.js'

export interface ReaderTask extends Handover {
  seed: number
}

/** More than other rows have, since a new thread starts with no compiled code. */
const WARM_UP_SHARE = 0.5

async function reportAndWait(rate: number): Promise<void> {
  assert.ok(parentPort, 'this file runs as a worker thread')
  parentPort.postMessage(rate)
  await once(parentPort, 'message')
}

const { job, population, seed }: ReaderTask = workerData
const data = new Dataset(job.columnsFile, job.records, population)
const adapter = await STORES[job.store].load(job)
const subject = new Subject(
  { ...adapter, open: adapter.openReader ?? adapter.open },
  job.directory,
  data,
  job,
)
const store = await subject.connect()
// Such a reader shares no warm cache with the main thread.
if (adapter.openReader) await scanAll(subject)
const nextId = uniform(data.size, seed)
for (const seconds of [job.seconds * WARM_UP_SHARE, job.seconds]) {
  await reportAndWait(await timeSlices(seconds, () => sliceOfGets(store, data, nextId)))
}
await subject.close()
