import assert from 'node:assert/strict'
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, rmSync } from 'node:fs'
import { type Dataset, keyOf } from '../dataset.js'
import type { Subject } from '../subject.js'
import type { WriterTask } from './crash-writer.js'
import { WRITERS } from './writes.js'

/** Gives the id of each put that the killed process began, in order. */
async function writeUntilKilled({ job, data, directory, seconds }: Subject): Promise<Uint32Array> {
  const task: WriterTask = { job, population: data.population, ledgerFile: `${directory}.ledger` }
  const child = fork(new URL('crash-writer.js', import.meta.url), {
    serialization: 'advanced',
    stdio: ['ignore', 2, 2, 'ipc'],
  })
  child.once('message', () => setTimeout(() => child.kill('SIGKILL'), seconds * 1000))
  child.send(task)
  const [code, signal] = await once(child, 'exit')
  assert.ok(child.killed, `the writer ended before it was killed, with ${signal ?? `exit code ${code}`}`)
  const ids = new Uint32Array(new Uint8Array(readFileSync(task.ledgerFile)).buffer)
  rmSync(task.ledgerFile)
  return ids
}

/** Applies the puts to the model. Gives each writer's last record, whose put may or may not have landed. */
function replay(data: Dataset, ids: Uint32Array): number[] {
  const last = new Map<number, number>()
  for (const id of ids) {
    data.population[id] += 1
    last.set(id % WRITERS, id)
  }
  return [...last.values()]
}

/** Milliseconds from the call to open until a get has answered, and until a put after it has resolved. */
export async function openAfterCrash(subject: Subject): Promise<Partial<Record<'get' | 'put', number>>> {
  // Killing the client of a server leaves nothing to recover.
  if (subject.adapter.server) return {}
  const data: Dataset = subject.data
  await subject.close()
  const ids = await writeUntilKilled(subject)
  const inDoubt = replay(data, ids)
  assert.ok(ids.length > inDoubt.length, 'no put was acknowledged before the kill')
  const [probe] = inDoubt

  const start = performance.now()
  const store = await subject.connect()
  const found = await store.get(keyOf(probe))
  const get = performance.now() - start
  data.checkSince(probe, found, data.population[probe] - 1)
  data.population[probe] += 1
  await store.put(keyOf(probe), data.record(probe))
  const put = performance.now() - start

  for (const id of inDoubt.slice(1)) {
    const value = await store.get(keyOf(id))
    data.checkSince(id, value, data.population[id] - 1)
    data.population[id] = value.population
  }
  await subject.checkRecords([...new Set(ids)])
  return { get, put }
}
