// The commands that work on a whole database.
import { addAbortSignal } from 'node:stream'
import { CairnError, restore } from '../db/index.js'
import { aborted } from '../util/errors.js'
import { invalidOption } from '../util/options.js'
import type { Invocation } from './invocation.js'
import { targetOf, withDatabase } from './connect.js'
import { formatCount } from './output.js'

interface ProgressOptions {
  signal: AbortSignal
  onProgress(progress: { done: number; total: number }): void
}

function progressOptions({ io, output }: Invocation, label: string): ProgressOptions {
  return { signal: io.catchInterrupt(), onProgress: ({ done, total }) => output.progress(label, done, total) }
}

const mebibytes = (bytes: number): string => `${(bytes / 2 ** 20).toFixed(1)} MiB`

export async function backup(call: Invocation): Promise<void> {
  const made = await withDatabase(call, 'read', (db) =>
    db.backup(call.args[1], progressOptions(call, 'Copying')),
  )
  await call.output.result(made, `Records copied: ${formatCount(made.records)}`)
}

export async function dump(call: Invocation): Promise<void> {
  const { output, io } = call
  const isPiped = call.args[1] === '-'
  if (isPiped && output.isTerminal) throw invalidOption('a dump is not text; name a file, or redirect it')
  const made = await withDatabase(call, 'read', (db) =>
    db.dump(isPiped ? io.stdout : call.args[1], progressOptions(call, 'Dumping')),
  )
  if (!isPiped) await output.result(made, `Records dumped: ${formatCount(made.records)}`)
}

export async function restoreDump(call: Invocation): Promise<void> {
  const [file, path] = call.args
  const engine = call.choice('engine', ['btree', 'lsm'])
  const target = { ...targetOf(call, path), engine, multiProcess: call.flag('multi-process') || undefined }
  const options = progressOptions(call, 'Restoring')
  const source = file === '-' ? addAbortSignal(options.signal, call.io.stdin()) : file
  const db = await restore(source, target, options).catch((error: unknown) => {
    throw options.signal.aborted ? aborted(options.signal) : error
  })
  const { stores } = await db.stats().finally(() => db.close())
  const records = stores.reduce((sum, store) => sum + store.records, 0)
  await call.output.result({ records }, `Records restored: ${formatCount(records)}`)
}

export async function verify(call: Invocation): Promise<void> {
  const { output } = call
  output.showTime('Verifying')
  const found = await withDatabase(call, 'read', (db) => db.verify())
  if (found.ok) return output.result(found, `No problems. Records checked: ${formatCount(found.records)}`)
  const rows = found.problems.map((problem) => [problem])
  // The verdict matters more than a failure to print its details.
  await (output.isJson ? output.json(found) : output.table(['PROBLEM'], rows)).catch(() => {})
  throw new CairnError('CORRUPTED', 'the database is damaged; go back to a backup or a dump')
}

export async function compact(call: Invocation): Promise<void> {
  const timeout = call.integer('wait', 0)
  call.output.showTime('Compacting')
  const sizes = await withDatabase(call, 'change', (db) => db.compact({ timeout }))
  await call.output.result(sizes, `Compacted from ${mebibytes(sizes.before)} to ${mebibytes(sizes.after)}`)
}

export async function stats(call: Invocation): Promise<void> {
  // Counts of events belong to a process, and this one has only just started.
  const { engine, multiProcess, sequence, sizeOnDisk, stores, changeLog } = await withDatabase(
    call,
    'read',
    (db) => db.stats(),
  )
  const records = stores.reduce((sum, store) => sum + store.records, 0)
  if (call.output.isJson)
    return call.output.json({ engine, multiProcess, sequence, sizeOnDisk, records, stores, changeLog })
  await call.output.table(
    ['FIGURE', 'VALUE'],
    [
      ['engine', engine],
      ['shared by processes', multiProcess ? 'yes' : 'no'],
      ['last commit', String(sequence)],
      ['size on disk', mebibytes(sizeOnDisk)],
      ['change log', changeLog ? `${changeLog.keepMs} ms` : 'off'],
      ['stores', String(stores.length)],
      ['records', String(records)],
    ],
  )
}
