// Measures one store once, in a process of its own, and sends the figures to the parent.
import { Dataset } from './dataset.js'
import type { Job, RunResult } from './job.js'
import { sampleMemory, startSampling } from './memory.js'
import { ROWS, rowsToRun } from './rows/index.js'
import { STORES } from './stores/index.js'
import { Subject } from './subject.js'

const job: Job = JSON.parse(process.argv[2])
const data = new Dataset(job.columnsFile, job.records)
const subject = new Subject(await STORES[job.store].load(job), job.directory, data, job)
const result: RunResult = {}
if (job.rows.includes('memory')) startSampling()

for (const name of rowsToRun(job.rows)) {
  try {
    result[name] = await ROWS[name].measure(subject, result)
    sampleMemory()
  } catch (cause) {
    throw new Error(`${job.store} failed the row "${name}"`, { cause })
  }
}
await subject.finish()
process.send?.(result, () => process.disconnect?.())
