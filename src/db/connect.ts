import cluster from 'node:cluster'
import { totalmem } from 'node:os'
import { freeHandle, newHandle, reserveHandle } from '../native/handles.js'
import { asNothing, asNumber, scratch, sendForNumber } from '../native/port.js'
import { Mode, Request } from '../native/protocol.js'
import { INSPECTING } from '../util/inspecting.js'
import { isUrl, placeOf } from '../util/location.js'
import * as is from '../util/options.js'
import { checkOptions, copyOptions, invalidOption, isObject, type Rules } from '../util/options.js'
import { durationOrInfinity } from '../util/rules.js'
import { readChangeLogOptions } from './changes/log.js'
import type { ChangeLogOptions } from './changes/types.js'

/** How to open a database. Durations are in milliseconds. */
export interface OpenOptions {
  /** The directory or the server's URL, when it is not the first argument of `open`. */
  path?: string | URL
  /**
   * `'btree'`, the default, suits most uses, and `'lsm'` makes smaller files; a directory remembers which it has.
   * `'memory'` keeps nothing and takes no path. A `postgres://` URL means `'postgres'`.
   */
  engine?: 'btree' | 'lsm' | 'memory' | 'postgres'
  /** Let other processes on this machine write too. The directory remembers it. It is on by default in a cluster worker. */
  multiProcess?: boolean
  /** On PostgreSQL: what tells this database from others on the server. By default `'cairnkv'`. */
  table?: string
  /** On PostgreSQL: the most connections that this process opens. By default 10. */
  poolSize?: number
  /**
   * With `'full'`, the default, a write that has resolved survives power loss. `'relaxed'` resolves sooner and
   * may lose the last moments before `flush()`, but never order or atomicity.
   */
  durability?: 'full' | 'relaxed'
  /** Refuse writes and change no file. On `'btree'` it works beside a process that writes. */
  readOnly?: boolean
  /**
   * Turn on every guard that is off for the sake of older programs: `strictTransactions`, refusing a put whose
   * value names another key, and refusing to make again what another handle has dropped. The stack of a failed write
   * then names its caller. Advised for new programs.
   */
  strict?: boolean
  /** Reject calls in a transaction's body that are not part of it, with `OUTSIDE_TRANSACTION`. By default as `strict`. */
  strictTransactions?: boolean
  /** How long to wait for another process to let go (`LOCKED`), or for the server (`UNAVAILABLE`). By default 5,000. */
  lockTimeout?: number
  /** How long an unused scan or transaction keeps its snapshot, before `SNAPSHOT_EXPIRED`. By default 5 minutes. */
  idleTimeout?: number
  /**
   * The memory for recent writes and cached records, set by the first handle in the process. Mapped files do not count.
   * By default 64 MiB, or 256 MiB on `'lsm'` and with `mmap: false`, and at most an eighth of what the process may use.
   */
  cache?: { maxBytes?: number }
  /**
   * With `false`, `'btree'` reads its file with ordinary calls and not through a memory map. The first handle in the
   * process sets it, and other engines ignore it.
   */
  mmap?: boolean
  /** Keep a log of changes for `db.changes`, or with `false` stop. The database remembers it. */
  changeLog?: ChangeLogOptions | false
  /** Gets errors that have no caller, such as those of an `after` trigger. By default they are process warnings. */
  onError?: (error: unknown) => void
}

const openRules: Rules<OpenOptions> = {
  path: is.anything,
  engine: is.oneOf('btree', 'lsm', 'memory', 'postgres'),
  multiProcess: is.boolean,
  table: is.name,
  poolSize: is.positive,
  durability: is.oneOf('full', 'relaxed'),
  readOnly: is.boolean,
  strict: is.boolean,
  strictTransactions: is.boolean,
  lockTimeout: is.wait,
  idleTimeout: durationOrInfinity,
  cache: is.object,
  mmap: is.boolean,
  changeLog: is.anything,
  onError: is.callable,
}

/** A database that is open in the addon. */
export interface OpenedHandle {
  handle: number
  /** The same for all handles on one database. */
  instanceId: number
  isRemote: boolean
  /** The absolute path of its directory, if it has one. */
  directory: string | undefined
}

/** The operating system caches a mapped file, so only an engine with a page cache of its own needs the larger default. */
const DEFAULT_CACHE_BYTES = { mapped: 64 << 20, unmapped: 256 << 20 }

/** Opens a handle in the addon. With `restoring`, a database that it makes is refused to others from the start. */
export async function connect(options: OpenOptions, restoring = false): Promise<OpenedHandle> {
  const { readOnly = false } = options
  const place = placeOf(options)
  const handle = newHandle()
  const settings = {
    ...place,
    multiProcess: options.multiProcess,
    inCluster: cluster.isWorker,
    readOnly,
    inspecting: INSPECTING in options,
    restoring,
    relaxed: options.durability === 'relaxed',
    lockTimeout: wholeMs(options.lockTimeout),
    idleTimeout: wholeMs(options.idleTimeout),
    cacheBytes: options.cache?.maxBytes ?? withinMemoryLimit(DEFAULT_CACHE_BYTES.unmapped),
    mappedCacheBytes: options.cache?.maxBytes ?? withinMemoryLimit(DEFAULT_CACHE_BYTES.mapped),
    mmap: options.mmap,
  }
  const instanceId = await sendForNumber(
    scratch.begin(Request.Open, Mode.Background, handle).json(settings),
    asNumber,
  )
  reserveHandle(handle)
  return { handle, instanceId, isRemote: place.engine === 'postgres', directory: place.path }
}

export async function closeHandle(handle: number): Promise<void> {
  await sendForNumber(scratch.begin(Request.Close, Mode.Background, handle), asNothing)
  freeHandle(handle)
}

/**
 * Removes a closed database, and nothing that is not part of it: the files at a path, or the tables of a
 * `postgres://` URL. One that does not exist is no error.
 */
export async function destroy(path: string | URL, options?: Pick<OpenOptions, 'table'>): Promise<void> {
  checkOptions<Pick<OpenOptions, 'table'>>('destroy', options, { table: openRules.table })
  const place = placeOf({ ...options, path })
  await sendForNumber(scratch.begin(Request.Destroy, Mode.Background, 0).json(place), asNothing)
}

export function readOptions(target: unknown, extra: unknown): OpenOptions {
  const allInOne = isObject(target) && !isUrl(target) && !ArrayBuffer.isView(target)
  if (allInOne && extra !== undefined) throw invalidOption('open got two objects of options; pass one')
  const given = (allInOne ? target : extra) as OpenOptions | undefined
  checkOptions('open', given, openRules)
  const options = copyOptions(given, openRules)
  if (given && INSPECTING in given) Object.assign(options, { [INSPECTING]: true })
  checkOptions<{ maxBytes?: number }>("open's cache", options.cache, { maxBytes: is.whole })
  if (options.changeLog !== undefined) readChangeLogOptions(options.changeLog)
  if (allInOne) return options
  if (options.path !== undefined) throw invalidOption('open got a path twice; leave it out of the options')
  return { ...options, path: target as string }
}

function wholeMs(duration: number | undefined): number | undefined {
  return duration === undefined ? undefined : Math.min(Math.ceil(duration), Number.MAX_SAFE_INTEGER)
}

function withinMemoryLimit(bytes: number): number {
  const memory = Math.min(totalmem(), process.constrainedMemory?.() || Infinity)
  return Math.min(Math.floor(memory / 8), bytes)
}
