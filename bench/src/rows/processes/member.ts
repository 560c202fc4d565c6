// One process of a `Team`. It answers each order when it has carried it out.
import assert from 'node:assert/strict'
import { on } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { Dataset } from '../../dataset.js'
import { STORES } from '../../stores/index.js'
import { settle, Subject } from '../../subject.js'
import { connectWarm } from '../reads.js'
import { connectForWrites } from '../writes.js'
import { runLoad } from './loads.js'
import type { Order, Report } from './orders.js'

/** lmdb keeps its snapshot until a timer of 1 ms has run. */
const SNAPSHOT_MS = 5

async function openWarm(order: Order & { kind: 'open' }): Promise<Subject> {
  const { job, directory, population } = order
  const adapter = await STORES[job.store].load(job)
  assert.ok(adapter.openShared, `${job.store} cannot be shared between processes`)
  const data = new Dataset(job.columnsFile, population.length, population)
  const subject = new Subject({ ...adapter, open: adapter.openShared }, directory, data, job)
  if (order.warmLog) await connectForWrites(subject)
  await connectWarm(subject)
  return subject
}

async function carryOut(subject: Subject, order: Order): Promise<Report | undefined> {
  const { data } = subject
  if (order.kind === 'run') {
    const { load, window, seed } = order
    const touched = new Uint8Array(data.size)
    data.population.set(order.population)
    const rate = await runLoad(load, { store: await subject.connect(), data, touched, window, seed })
    return { rate, population: data.population, touched }
  }
  if (order.kind === 'check') {
    data.population.set(order.population)
    await sleep(SNAPSHOT_MS)
    await subject.checkRecords(order.ids)
    await settle()
  }
  if (order.kind === 'close') await subject.close()
  return undefined
}

process.once('disconnect', () => process.kill(process.pid, 'SIGKILL'))

let subject: Subject | undefined
for await (const [order] of on(process, 'message') as AsyncIterable<[Order]>) {
  if (order.kind === 'open') subject = await openWarm(order)
  assert.ok(subject, 'the first order is to open')
  process.send?.({ report: await carryOut(subject, order) })
}
