// The process that the row `crash` kills. It notes each put's id in a ledger before making it, so
// an entry also says that the same writer's put before it was acknowledged.
import { once } from 'node:events'
import { openSync, writeSync } from 'node:fs'
import { Dataset, keyOf } from '../dataset.js'
import type { Handover } from '../job.js'
import { uniform } from '../random.js'
import { STORES } from '../stores/index.js'
import { WRITERS } from './writes.js'

export interface WriterTask extends Handover {
  ledgerFile: string
}

// It writes for ever, so it must not outlive the process that is to kill it.
process.once('disconnect', () => process.kill(process.pid, 'SIGKILL'))

const [{ job, population, ledgerFile }] = (await once(process, 'message')) as [WriterTask]
const data = new Dataset(job.columnsFile, job.records, population)
const store = await (await STORES[job.store].load(job)).open(job.directory, { objectCache: false })
const ledger = openSync(ledgerFile, 'w')
const entry = new Uint32Array(1)
const nextSlot = uniform(Math.floor(data.size / WRITERS), 20)

async function keepWriting(writer: number): Promise<void> {
  for (let count = 0; ; count++) {
    const id = nextSlot() * WRITERS + writer
    entry[0] = id
    writeSync(ledger, entry)
    if (writer === 0 && count === 1) process.send?.('writing')
    data.population[id] += 1
    await store.put(keyOf(id), data.record(id))
  }
}

await Promise.all(Array.from({ length: WRITERS }, (_, writer) => keepWriting(writer)))
