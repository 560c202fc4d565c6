import { fork } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { drawChart } from './chart.js'
import { writeColumns } from './cities.js'
import { measureGrowth } from './growth/index.js'
import { renderGrowth } from './growth/table.js'
import type { Job, RunResult } from './job.js'
import { type Options, parseOptions, recordsFor, USAGE } from './options.js'
import { readSummary } from './saved.js'
import { type Server, startServer } from './server.js'
import { STORES } from './stores/index.js'
import { summarize, type Summary } from './summary.js'
import { render } from './table.js'

const PEER_ATTEMPTS = 3

async function runChild(job: Job, interrupted: AbortSignal): Promise<RunResult> {
  interrupted.throwIfAborted()
  // Whatever a store prints goes to stderr, which leaves stdout to the report.
  const child = fork(new URL('child.js', import.meta.url), [JSON.stringify(job)], {
    stdio: ['ignore', 2, 2, 'ipc'],
  })
  const stop = (): boolean => child.kill()
  interrupted.addEventListener('abort', stop)
  let result: RunResult | undefined
  child.on('message', (message) => (result = message as RunResult))
  const [code, signal] = await once(child, 'close')
  interrupted.removeEventListener('abort', stop)
  interrupted.throwIfAborted()
  if (code === 0 && result) return result
  throw new Error(
    `The ${job.store} process ended with ${signal ?? `exit code ${code}`}; see its output above`,
  )
}

/** A peer's own fault must not cost the whole benchmark, so its run is repeated. One of ours is never. */
async function runStore(job: Job, interrupted: AbortSignal): Promise<RunResult> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await runChild(job, interrupted)
    } catch (error) {
      if (
        interrupted.aborted ||
        STORES[job.store].peer === undefined ||
        STORES[job.store].onServer ||
        attempt === PEER_ATTEMPTS
      )
        throw error
      process.stderr.write(`${job.store} failed; running it again… `)
      // Its databases and their companions have names that start alike.
      const [parent, name] = [dirname(job.directory), basename(job.directory)]
      for (const entry of readdirSync(parent).filter((entry) => entry.startsWith(name)))
        rmSync(join(parent, entry), { recursive: true })
    }
  }
}

async function measure(
  options: Options,
  workspace: string,
  serverUrl: string,
  interrupted: AbortSignal,
): Promise<Record<string, RunResult[]>> {
  const { stores, runs, seconds, rows, cacheBytes } = options
  if (rows.length === 0) return {}
  const columnsFile = join(workspace, 'cities.bin')
  writeColumns(columnsFile)

  const results = Object.fromEntries(stores.map((store): [string, RunResult[]] => [store, []]))
  for (let run = 0; run < runs; run++) {
    for (let turn = 0; turn < stores.length; turn++) {
      // Each run starts with a different store, so that none always finds the machine rested.
      const store = stores[(run + turn) % stores.length]
      const directory = join(workspace, 'database')
      const start = performance.now()
      process.stderr.write(`Run ${run + 1} of ${runs}: ${store}… `)
      const records = recordsFor(store, options)
      const job = { store, directory, columnsFile, records, seconds, rows, serverUrl, cacheBytes }
      results[store].push(await runStore(job, interrupted))
      console.error(`${Math.round((performance.now() - start) / 1000)} s`)
    }
  }
  return results
}

async function benchmark(options: Options): Promise<Summary> {
  mkdirSync(options.dir, { recursive: true })
  const workspace = mkdtempSync(join(options.dir, 'run-'))
  const interruption = new AbortController()
  for (const signal of ['SIGINT', 'SIGTERM']) {
    process.once(signal, () => interruption.abort(new Error(`Stopped by ${signal}`)))
  }
  let server: Server | undefined
  try {
    if (options.stores.some((store) => STORES[store].onServer)) server = await startServer()
    const summary = summarize(
      options,
      await measure(options, workspace, server?.url ?? '', interruption.signal),
    )
    if (options.growth.rows.length === 0) return summary
    return { ...summary, growth: await measureGrowth(options, workspace, interruption.signal) }
  } finally {
    await server?.stop()
    rmSync(workspace, { recursive: true, force: true })
  }
}

function report(summary: Summary): string {
  const { lines, growth, machine } = summary
  const tables = [lines.length > 0 && render(summary), growth && renderGrowth(growth, machine)]
  return tables.filter(Boolean).join('\n\n')
}

async function main(): Promise<void> {
  const options = parseOptions()
  if (options.help) return console.log(USAGE)
  const summary = options.from === undefined ? await benchmark(options) : readSummary(options.from)
  // The figures come first, so that a chart that cannot be written does not lose them.
  console.log(options.json ? JSON.stringify(summary, null, 2) : `\n${report(summary)}`)
  if (options.chart !== undefined) writeFileSync(options.chart, drawChart(summary))
  if (summary.growth?.lines.some(({ outcomes }) => outcomes.some(({ failure }) => failure)))
    process.exitCode = 1
}

try {
  await main()
} catch (error) {
  console.error(`${error instanceof Error ? error.message : error}\n\nFor the flags: npm run bench -- --help`)
  process.exitCode = 1
}
