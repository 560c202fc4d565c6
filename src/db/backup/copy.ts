// Makes a new database from a dump's frames.
import { existsSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { CairnError } from '../../util/errors.js'
import { pathOf, placeOf } from '../../util/location.js'
import { checkOptions } from '../../util/options.js'
import { closeHandle, connect, destroy, type OpenedHandle, type OpenOptions } from '../connect.js'
import type { Connection } from '../session/connection.js'
import { claimForImport, type Copied, type CopyOptions, copyRules, exportFrames } from './frames.js'

/** Tells the open database at `path` from any that takes its place. */
function identityAt(path: string | undefined): string | undefined {
  if (path === undefined) return 'no directory'
  try {
    const { dev, ino } = statSync(join(path, 'cairnkv.lock'), { bigint: true })
    return `${dev}:${ino}`
  } catch {
    return undefined
  }
}

/** On failure it removes the database, unless that was refused for already holding something. */
export async function fill(
  target: OpenOptions,
  frames: AsyncIterable<Buffer>,
  options: CopyOptions,
): Promise<OpenedHandle> {
  const { path } = placeOf(target)
  const opened = await connect(target, true)
  const identity = identityAt(path)
  const isInPlace = (): boolean => identity !== undefined && identityAt(path) === identity
  let isOurs = false
  try {
    const importFrames = await claimForImport(opened.handle)
    isOurs = true
    await importFrames(frames, options)
    if (isInPlace()) return opened
    throw new CairnError('IO', `${path} was moved or replaced while it was being filled; start again`)
  } catch (error) {
    isOurs &&= isInPlace()
    // If this fails too, what stays is marked as unfinished and cannot be opened.
    await closeHandle(opened.handle).catch(() => {})
    if (isOurs && target.path !== undefined)
      await destroy(path ?? target.path, { table: target.table }).catch(() => {})
    throw error
  }
}

export async function backup(
  source: Connection,
  directory: unknown,
  options: CopyOptions = {},
): Promise<Copied> {
  checkOptions('backup', options, copyRules)
  const path = pathOf(directory)
  // Opening it to find out would change its mode, or be this very database.
  if (existsSync(join(path, 'cairnkv.json'))) {
    throw new CairnError('INVALID_PATH', `${path} holds a database already; back up to a new directory`)
  }
  const engine = (await source.database.stats()).engine === 'lsm' ? 'lsm' : 'btree'
  // It runs beside the application, so it takes little memory and is not made to wait for a lock.
  const target: OpenOptions = {
    path,
    engine,
    multiProcess: false,
    lockTimeout: 0,
    cache: { maxBytes: 16 << 20 },
  }
  const copied = { records: 0 }
  const { handle } = await fill(target, exportFrames(source, options, copied), { signal: options.signal })
  await closeHandle(handle)
  return copied
}
