// What each path does.
import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import type { Database } from '../../db/index.js'
import { messageOf } from '../../util/errors.js'
import { show } from '../../util/options.js'
import { runBenchmark, sizeOf } from '../shared/benchmark.js'
import { badRequest, HttpError } from './http-error.js'
import { reset } from './reset.js'
import type { AdminOptions } from './types.js'

export interface Context {
  db: Database
  backupDirectory: string | undefined
  onReset: AdminOptions['onReset']
  report(error: unknown): void
}

interface Route {
  methods: string[]
  /** The fields that its body may have. */
  fields?: string[]
  /** Set on the routes that run one at a time. */
  job?: string
  /** Checks the fields and gives the work, so that a bad request is 400 whatever else is running. */
  prepare(fields: Record<string, unknown>): (signal: AbortSignal) => Promise<unknown>
}

export function routeOf(context: Context, path: string | undefined): Route {
  const { db, backupDirectory } = context
  if (path === '/stats') return { methods: ['GET', 'HEAD'], prepare: () => () => db.stats() }
  if (path === '/backup') {
    if (backupDirectory === undefined) throw notFound('backups are off; give the handler a backupDirectory')
    return { methods: ['POST'], job: 'a backup', prepare: () => () => backUp(db, backupDirectory) }
  }
  if (path === '/benchmark') {
    const fields = ['records', 'valueBytes', 'batchSize']
    return { methods: ['POST'], fields, job: 'a benchmark', prepare: (size) => benchmarkOf(db, size) }
  }
  // `/reset` and `/stores/` share no prefix, so an empty or dotted name cannot turn into a full reset.
  if (path === '/reset')
    return { methods: ['POST'], job: 'a reset', prepare: () => () => resetAndNotify(context) }
  const encoded = /^\/stores\/([^/]+)$/.exec(path ?? '')?.[1]
  if (encoded !== undefined) {
    const name = decodeName(encoded)
    return { methods: ['DELETE'], job: 'a reset', prepare: () => () => resetAndNotify(context, name) }
  }
  throw notFound(
    'the routes are GET /stats, POST /backup, DELETE /stores/<name>, POST /reset and POST /benchmark',
  )
}

async function backUp(db: Database, directory: string): Promise<unknown> {
  // Sorts by time, and has no colon, which Windows refuses.
  const name = `${new Date().toISOString().replace(/[-:.]/g, '')}-${randomUUID().slice(0, 8)}`
  return { name, ...(await db.backup(join(directory, name))) }
}

function benchmarkOf(db: Database, fields: Record<string, unknown>): ReturnType<Route['prepare']> {
  try {
    const size = sizeOf(fields)
    return (signal) => runBenchmark(db, { ...size, signal })
  } catch (error) {
    throw badRequest(messageOf(error))
  }
}

async function resetAndNotify({ db, onReset, report }: Context, store?: string): Promise<unknown> {
  const names = await reset(db, store)
  if (store !== undefined && names.length === 0)
    throw new HttpError(
      404,
      'STORE_NOT_FOUND',
      `there is no store named ${show(store)}; /stats lists them`,
      {},
      store,
    )
  try {
    await onReset?.({ store })
  } catch (error) {
    report(error)
    throw new HttpError(
      500,
      'ON_RESET_FAILED',
      "the reset was made, but onReset failed; see the server's log",
    )
  }
  return { reset: names }
}

function decodeName(encoded: string): string {
  try {
    return decodeURIComponent(encoded)
  } catch {
    throw badRequest("the store's name is not percent-encoded UTF-8")
  }
}

function notFound(message: string): HttpError {
  return new HttpError(404, 'NOT_FOUND', message)
}
