// The file system calls, with their variants for Windows. Only regular files hold values.
import { createHash, randomUUID } from 'node:crypto'
import { constants } from 'node:fs'
import fs from 'node:fs/promises'
import { hostname } from 'node:os'
import { dirname, join } from 'node:path'
import limits from '../../../limits.json'
import { CairnError, type ErrorCode, hasCode, messageOf } from '../../util/errors.js'
import { sleep } from '../../util/event-loop.js'
import { inherit, regularFile } from '../../util/ownership.js'

const HOST = createHash('sha256').update(hostname()).digest('hex').slice(0, 8)
/** No key's name starts with a dot. */
const TEMPORARY = /^\.cairnkv-([0-9a-f]{8})-(\d+)-[0-9a-f-]{36}\.tmp$/
const ABANDONED_AFTER_MS = 3_600_000
const WINDOWS_TRIES = 10

const onWindows = (): boolean => process.platform === 'win32'

export function fileSystemError(action: string, path: string, cause: unknown): CairnError {
  if (cause instanceof CairnError) return cause
  const because = (code: ErrorCode, next: string): CairnError =>
    new CairnError(code, `could not ${action} ${path} (${messageOf(cause)}); ${next}`, { cause })
  if (hasCode(cause, 'ENOSPC', 'EDQUOT')) return because('DISK_FULL', 'free some space and try again')
  if (hasCode(cause, 'EROFS')) return because('READ_ONLY', 'use a file system that can be written')
  if (hasCode(cause, 'ENAMETOOLONG')) return because('KEY_TOO_LARGE', 'shorten the key or the path')
  if (hasCode(cause, 'EMFILE', 'ENFILE'))
    return because('IO', 'close some files, or raise the limit on open ones')
  if (hasCode(cause, 'EISDIR')) return because('IO', 'move the directory that has this name')
  return because('IO', 'check that the directory exists and that this user may use it')
}

/** Windows refuses to touch a file for as long as a scanner, an indexer or a rename has it. */
async function retryOnWindows<Result>(step: () => Promise<Result>): Promise<Result> {
  for (let tries = 1; ; tries++) {
    try {
      return await step()
    } catch (error) {
      if (!onWindows() || tries === WINDOWS_TRIES || !hasCode(error, 'EPERM', 'EACCES', 'EBUSY')) throw error
      await sleep(2 ** tries)
    }
  }
}

export async function readFile(path: string): Promise<Buffer | undefined> {
  // Windows has only this check. The flags also stop a link or a pipe that turns up after it.
  if (!(await regularFile(path))) return undefined
  const flags = constants.O_RDONLY | (onWindows() ? 0 : constants.O_NOFOLLOW | constants.O_NONBLOCK)
  let file: fs.FileHandle
  try {
    file = await retryOnWindows(() => fs.open(path, flags))
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ELOOP')) return undefined
    throw error
  }
  try {
    const { size } = await file.stat()
    if (size <= limits.valueBytes) return await file.readFile()
    const message = `${path} is ${size} bytes and the limit is ${limits.valueBytes}; read it with node:fs`
    throw new CairnError('VALUE_TOO_LARGE', message)
  } finally {
    await file.close()
  }
}

/** The bytes are synced before the rename, or a power cut could leave the name on an empty file. */
export async function replaceFile(path: string, bytes: Buffer): Promise<void> {
  const temporary = join(dirname(path), `.cairnkv-${HOST}-${process.pid}-${randomUUID()}.tmp`)
  // On Windows a file takes its permissions from its directory.
  const old = onWindows() ? undefined : await regularFile(path)
  const file = await fs.open(temporary, 'wx', old ? 0o600 : 0o666)
  try {
    try {
      await inherit(file, dirname(path), old)
      await file.writeFile(bytes)
      await file.sync()
    } finally {
      await file.close()
    }
    await retryOnWindows(() => fs.rename(temporary, path))
  } catch (error) {
    await discard(temporary)
    throw error
  }
}

export async function removeFile(path: string): Promise<boolean> {
  if (!(await regularFile(path))) return false
  try {
    await retryOnWindows(() => fs.unlink(path))
    return true
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return false
    throw error
  }
}

export async function listFiles(path: string): Promise<string[]> {
  const entries = await fs.readdir(path, { withFileTypes: true })
  return entries.filter((entry) => entry.isFile()).map((entry) => entry.name)
}

/** Removes the temporary files of writers that died. A process id means something only on its own host. */
export async function removeAbandoned(path: string): Promise<void> {
  for (const name of await listFiles(path)) {
    const [, host, pid] = TEMPORARY.exec(name) ?? []
    const stats = host && (await regularFile(join(path, name)))
    if (!stats) continue
    const old = Date.now() - stats.mtimeMs > ABANDONED_AFTER_MS
    if (old || (host === HOST && !isRunning(Number(pid)))) await discard(join(path, name))
  }
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0)
  } catch (error) {
    return !hasCode(error, 'ESRCH')
  }
}

/** A temporary file that cannot be removed does no harm, and a later open tries again. */
function discard(temporary: string): Promise<void> {
  return fs.unlink(temporary).catch(() => {})
}
