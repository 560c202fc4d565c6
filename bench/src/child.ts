// Measures one store once, in a process of its own, and sends the figures to the parent.
import { Dataset } from './dataset.js'
import { sampleMemory } from './rows/footprint.js'
import { type Figures, ROWS } from './rows/index.js'
import { scanAll } from './rows/reads.js'
import { STORES } from './stores/index.js'
import { settle, Subject } from './subject.js'

export interface Job {
  store: string
  directory: string
  columnsFile: string
  records: number
  seconds: number
  rows: string[]
  /** Empty when no store needs a server. */
  serverUrl: string
}

/** By row name. */
export type RunResult = Record<string, Figures>

const job: Job = JSON.parse(process.argv[2])
const data = new Dataset(job.columnsFile, job.records)
const subject = new Subject(await STORES[job.store].load(job.serverUrl), job.directory, data, job.seconds)
const result: RunResult = {}
let isWarm = false

for (const [name, row] of Object.entries(ROWS)) {
  if (!row.required && !job.rows.includes(name)) continue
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
