// Measures one store once, in a process of its own, and sends the figures to the parent.
import { Dataset } from './dataset.js'
import type { Job, RunResult } from './job.js'
import { sampleMemory, startSampling } from './memory.js'
import { ROWS } from './rows/index.js'
import { scanAll } from './rows/reads.js'
import { STORES } from './stores/index.js'
import { settle, Subject } from './subject.js'

const job: Job = JSON.parse(process.argv[2])
const data = new Dataset(job.columnsFile, job.records)
const subject = new Subject(await STORES[job.store].load(job), job.directory, data, job)
const result: RunResult = {}
const needsMain = job.rows.some((name) => !ROWS[name].standalone)
let isWarm = false
if (job.rows.includes('memory')) startSampling()

for (const [name, row] of Object.entries(ROWS)) {
  if (!(row.required && needsMain) && !job.rows.includes(name)) continue
  try {
    if (row.warm && !isWarm) {
      await scanAll(subject)
      await settle()
      isWarm = true
    }
    result[name] = await row.measure(subject)
    sampleMemory()
  } catch (cause) {
    throw new Error(`${job.store} failed the row "${name}"`, { cause })
  }
}
await subject.finish()
process.send?.(result, () => process.disconnect?.())
