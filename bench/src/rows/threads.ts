import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { settle, type Subject } from '../subject.js'
import { connectWarm } from './reads.js'
import type { ReaderTask } from './threads-reader.js'

export const THREADS = 2

/** The sum of the threads' gets a second. */
export async function threadedGets(subject: Subject): Promise<number> {
  await (subject.adapter.openReader ? subject.close() : connectWarm(subject))
  const workers = Array.from({ length: THREADS }, (_, thread) => {
    const workerData: ReaderTask = {
      job: subject.job,
      population: subject.data.population,
      seed: 16 + thread,
    }
    return new Worker(new URL('threads-reader.js', import.meta.url), { workerData })
  })
  const fromEach = (event: string): Promise<number[][]> =>
    Promise.all(workers.map((worker) => once(worker, event)))
  const tellEach = (): void => workers.forEach((worker) => worker.postMessage(null))

  // They start together once all are warm, and close once all have finished.
  await fromEach('message')
  await settle()
  tellEach()
  const rates = await fromEach('message')
  tellEach()
  await fromEach('exit')
  return rates.reduce((sum, [rate]) => sum + rate, 0)
}
