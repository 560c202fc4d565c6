// Fills one fixture, or runs one operation at one N.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createHistogram } from 'node:perf_hooks'
import { open, type OpenOptions } from '../../../dist/index.js'
import { watchLoop } from '../rows/loop-delay.js'
import { OPERATIONS } from './operations.js'

export interface Task {
  step: 'fill' | 'run'
  row: string
  n: number
  directory: string
  options: OpenOptions
}

export interface Costs {
  cpuMs: number
  holdMs?: number
  note?: string
}

/** The parent answers `started` and `ended`, and samples this process's memory between them. */
export type Message = { kind: 'started' | 'ended' } | { kind: 'done'; costs: Costs }

/** Slower than in the main table, since the watch's own CPU time is counted here. */
const TICK_MS = 4

async function tell(message: Message): Promise<void> {
  process.send?.(message)
  await once(process, 'message')
}

process.once('disconnect', () => process.exit())

const { step, row, n, directory, options }: Task = JSON.parse(process.argv[2])
const operation = OPERATIONS[row]
let costs: Costs | undefined

async function measure<Result>(work: () => Promise<Result>): Promise<Result> {
  await tell({ kind: 'started' })
  const microseconds = createHistogram()
  const stopWatching = operation.ignoresLoop ? undefined : watchLoop(microseconds, TICK_MS)
  const before = process.cpuUsage()
  const result = await work().finally(stopWatching)
  const { user, system } = process.cpuUsage(before)
  costs = { cpuMs: (user + system) / 1000, holdMs: stopWatching && microseconds.max / 1000 }
  await tell({ kind: 'ended' })
  return result
}

const db = await open(directory, options)
if (step === 'fill') {
  await operation.fixture?.fill(db, n)
  await db.close()
} else {
  const note = await operation.run({ db, n, scratch: `${directory}_scratch`, measure })
  await db.close()
  assert.ok(costs, 'the operation measured nothing')
  await tell({ kind: 'done', costs: { ...costs, note: note ?? undefined } })
}
process.disconnect?.()
