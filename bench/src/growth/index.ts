// Runs each operation at N and at 10 N, each time in a new process and on a new database.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import {
  closeSync,
  cpSync,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
} from 'node:fs'
import { join } from 'node:path'
import { statusMiB } from '../memory.js'
import type { Options } from '../options.js'
import { budget } from '../stores/cairnkv.js'
import type { Costs, Message, Task } from './child.js'
import type { Operation } from './operation.js'
import { OPERATIONS } from './operations.js'

const SAMPLE_MS = 5
export const GROWTH = 10

export interface Outcome extends Partial<Costs> {
  memoryMiB?: number
  /** Why there are no figures. */
  failure?: string
}

export interface GrowthLine extends Pick<Operation, 'label' | 'n' | 'cost'> {
  row: string
  /** At N and at 10 N. */
  outcomes: [Outcome, Outcome]
}

export interface Growth {
  engine: string
  lines: GrowthLine[]
}

/** Memory is sampled from here, since the operation may hold its own event loop. */
async function runTask(task: Task, limitSeconds: number, interrupted: AbortSignal): Promise<Outcome> {
  interrupted.throwIfAborted()
  const child = fork(new URL('child.js', import.meta.url), [JSON.stringify(task)], {
    stdio: ['ignore', 2, 2, 'ipc'],
  })
  const stop = (): boolean => child.kill('SIGKILL')
  const limit = setTimeout(stop, limitSeconds * 1000)
  interrupted.addEventListener('abort', stop)
  const outcome: Outcome = {}
  let sampler: NodeJS.Timeout | undefined

  function sample(): void {
    // Node has reaped a child that has a code or a signal, and its entry in /proc is gone.
    if (child.exitCode !== null || child.signalCode !== null) return
    const now = statusMiB('RssAnon', child.pid)
    if (now !== undefined) outcome.memoryMiB = Math.max(outcome.memoryMiB ?? 0, now)
  }

  child.on('message', (message: Message) => {
    clearInterval(sampler)
    if (message.kind === 'done') Object.assign(outcome, message.costs)
    else sample()
    if (message.kind === 'started') sampler = setInterval(sample, SAMPLE_MS)
    // A child that has died meanwhile shows in its exit code.
    child.send('go on', () => {})
  })
  const [code] = await once(child, 'close')
  clearTimeout(limit)
  clearInterval(sampler)
  interrupted.removeEventListener('abort', stop)
  interrupted.throwIfAborted()
  if (code === 0) return outcome
  return { failure: child.killed ? `over ${limitSeconds} s` : 'failed' }
}

export async function measureGrowth(
  { growth, cacheBytes }: Options,
  workspace: string,
  interrupted: AbortSignal,
): Promise<Growth> {
  const trial = join(workspace, 'trial')

  async function outcomeAt(row: string, n: number): Promise<Outcome> {
    const { fixture, options: own } = OPERATIONS[row]
    const options = { engine: growth.engine, ...budget(cacheBytes), ...own }
    const directory = join(trial, 'database')
    const run = (step: Task['step']): Promise<Outcome> =>
      runTask({ step, row, n, directory, options }, growth.limitSeconds, interrupted)

    rmSync(trial, { recursive: true, force: true })
    mkdirSync(trial)
    if (fixture) {
      const filled = join(workspace, `${fixture.name}-${options.engine}-${n}`)
      if (!existsSync(filled)) {
        const { failure } = await run('fill')
        if (failure) return { failure: `set-up ${failure}` }
        renameSync(directory, filled)
      }
      copySynced(filled, directory)
    }
    return run('run')
  }

  const lines: GrowthLine[] = []
  for (const row of growth.rows) {
    const { label, cost } = OPERATIONS[row]
    const n = growth.n ?? OPERATIONS[row].n
    const start = performance.now()
    process.stderr.write(`${row}… `)
    lines.push({ row, label, cost, n, outcomes: [await outcomeAt(row, n), await outcomeAt(row, n * GROWTH)] })
    console.error(`${Math.round((performance.now() - start) / 1000)} s`)
  }
  return { engine: growth.engine, lines }
}

/** An unsynced copy would make the operation's first commit wait for all of it. */
function copySynced(from: string, to: string): void {
  cpSync(from, to, { recursive: true })
  for (const name of readdirSync(to, { recursive: true, encoding: 'utf8' })) {
    if (!statSync(join(to, name)).isFile()) continue
    const file = openSync(join(to, name), 'r+')
    fsyncSync(file)
    closeSync(file)
  }
}
