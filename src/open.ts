import { totalmem } from 'node:os'
import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { readChangeLogOptions, setChangeLog } from './changes/log.js'
import type { ChangeLogOptions } from './changes/types.js'
import { Database } from './database.js'
import { CairnError, messageOf } from './errors.js'
import { asNothing, asNumber, newHandle, scratch, sendForNumber } from './native/port.js'
import { Mode, Request } from './native/protocol.js'
import * as is from './options.js'
import { checkOptions, invalidOption, isObject, type Rules, show } from './options.js'
import { Connection } from './session.js'

/** How to open a database. Durations are in milliseconds. */
export interface OpenOptions {
  /** The directory, when it is not the first argument of `open`. */
  path?: string | URL
  /** `'btree'`, the default, keeps the data in the directory. `'memory'` keeps nothing, and takes no path. */
  engine?: 'btree' | 'memory'
  /**
   * With `'full'`, the default, a write that has resolved survives power loss. `'relaxed'` resolves sooner and
   * may lose the last moments before `flush()`, but never order or atomicity.
   */
  durability?: 'full' | 'relaxed'
  /** Refuse writes and change no file. */
  readOnly?: boolean
  /** Reject calls in a transaction's body that are not part of it, with `OUTSIDE_TRANSACTION`. Advised for tests. */
  strictTransactions?: boolean
  /** How long to wait for another process to let go, before `LOCKED`. By default 5,000. */
  lockTimeout?: number
  /** How long an unused scan or transaction keeps its snapshot, before `SNAPSHOT_EXPIRED`. By default 5 minutes. */
  idleTimeout?: number
  /**
   * One budget for the engine's pages and the cache of records, set by the first handle in the process.
   * By default an eighth of the memory that the process may use, and at most 2 GiB.
   */
  cache?: { maxBytes?: number }
  /** Keep a log of changes for `db.changes`, or with `false` stop. The database remembers it. */
  changeLog?: ChangeLogOptions | false
  /** Gets errors that have no caller, such as those of an `after` trigger. By default they are process warnings. */
  onError?: (error: unknown) => void
}

const openRules: Rules<OpenOptions> = {
  path: is.anything,
  engine: is.oneOf('btree', 'memory'),
  durability: is.oneOf('full', 'relaxed'),
  readOnly: is.boolean,
  strictTransactions: is.boolean,
  lockTimeout: is.wait,
  idleTimeout: is.rule(is.life.wants, (value) => value === Infinity || is.life.accepts(value)),
  cache: is.object,
  changeLog: is.anything,
  onError: is.callable,
}

const MOST_DEFAULT_CACHE_BYTES = 2 ** 31

/** Opens the database in a directory, which is made if it is missing. */
export function open(path: string | URL, options?: Omit<OpenOptions, 'path'>): Promise<Database>
/** Opens the database that `options` describes, such as `{ engine: 'memory' }`. */
export function open(options: OpenOptions): Promise<Database>
export async function open(target: unknown, extra?: unknown): Promise<Database> {
  const options = readOptions(target, extra)
  const { engine, readOnly = false } = options
  if (engine === 'memory' && options.path !== undefined)
    throw invalidOption("the 'memory' engine keeps no files; leave out the path")
  if (engine === 'memory' && readOnly)
    throw invalidOption("a read-only 'memory' database would stay empty; leave out readOnly")
  const keepMs = options.changeLog === undefined ? undefined : readChangeLogOptions(options.changeLog)
  const handle = newHandle()
  const settings = {
    path: engine === 'memory' ? undefined : directoryOf(options.path),
    engine,
    readOnly,
    relaxed: options.durability === 'relaxed',
    lockTimeout: wholeMs(options.lockTimeout),
    idleTimeout: wholeMs(options.idleTimeout),
    cacheBytes: options.cache?.maxBytes ?? defaultCacheBytes(),
  }
  const instanceId = await sendForNumber(
    scratch.begin(Request.Open, Mode.Background, handle).json(settings),
    asNumber,
  )
  const connection = new Connection(handle, instanceId, options)
  try {
    if (keepMs !== undefined && !readOnly) await setChangeLog(connection, keepMs)
  } catch (error) {
    await connection.close()
    throw error
  }
  return new Database(connection)
}

/** Removes the closed database at `path`, and no file that is not part of it. A missing path is no error. */
export async function destroy(path: string | URL): Promise<void> {
  const directory = directoryOf(path)
  await sendForNumber(scratch.begin(Request.Destroy, Mode.Background, 0).json(directory), asNothing)
}

function readOptions(target: unknown, extra: unknown): OpenOptions {
  const allInOne = isObject(target) && !isUrl(target) && !ArrayBuffer.isView(target)
  if (allInOne && extra !== undefined) throw invalidOption('open got two objects of options; pass one')
  const options = (allInOne ? target : extra) as OpenOptions | undefined
  checkOptions('open', options, openRules)
  checkOptions<{ maxBytes?: number }>("open's cache", options?.cache, { maxBytes: is.whole })
  if (allInOne) return { ...options }
  if (options?.path !== undefined) throw invalidOption('open got a path twice; leave it out of the options')
  return { ...options, path: target as string }
}

function isUrl(value: unknown): value is URL {
  return isObject(value) && typeof value.href === 'string' && typeof value.protocol === 'string'
}

function directoryOf(given: unknown): string {
  const invalid = (problem: string, cause?: unknown): CairnError =>
    new CairnError(
      'INVALID_PATH',
      `${problem}; pass the path or file: URL of a directory`,
      cause === undefined ? undefined : { cause },
    )
  let path = isUrl(given) ? given.href : given
  if (typeof path !== 'string' || path === '') throw invalid(`the path is ${show(given)}`)
  if (path.startsWith('file:')) {
    try {
      path = fileURLToPath(path)
    } catch (cause) {
      throw invalid(`the URL names no path (${messageOf(cause)})`, cause)
    }
  } else {
    // Only the scheme is shown, since the rest may hold a password.
    const scheme = /^([a-z][a-z\d+.-]+):\/\//i.exec(path)?.[1]
    if (scheme) throw invalid(`a ${scheme}: URL is not supported`)
  }
  const text = path as string
  if (text.includes('\0') || !text.isWellFormed())
    throw invalid(`the path ${show(text)} has a character that no path can`)
  return resolve(text)
}

function wholeMs(duration: number | undefined): number | undefined {
  return duration === undefined ? undefined : Math.min(Math.ceil(duration), Number.MAX_SAFE_INTEGER)
}

function defaultCacheBytes(): number {
  const memory = Math.min(totalmem(), process.constrainedMemory?.() || Infinity)
  return Math.min(Math.floor(memory / 8), MOST_DEFAULT_CACHE_BYTES)
}
