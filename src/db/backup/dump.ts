import { randomUUID } from 'node:crypto'
import { lstat, mkdir, open, rename, rm } from 'node:fs/promises'
import { dirname } from 'node:path'
import { CairnError, fileError, hasCode } from '../../util/errors.js'
import { interruptible } from '../../util/interruptible.js'
import { pathOf } from '../../util/location.js'
import { checkOptions, isObject } from '../../util/options.js'
import { syncDirectory } from '../../util/sync-directory.js'
import type { Connection } from '../session/connection.js'
import { type Copied, type CopyOptions, copyRules, exportFrames } from './frames.js'

/** The part of a Node `Writable` that a dump uses. */
export interface DumpStream {
  /** Must call `written`, which the next chunk waits for. The stream is never ended. */
  write(chunk: Uint8Array, written: (error?: Error | null) => void): unknown
}

export async function dump(
  connection: Connection,
  destination: unknown,
  options: CopyOptions = {},
): Promise<Copied> {
  checkOptions('dump', options, copyRules)
  const copied = { records: 0 }
  const frames = exportFrames(connection, options, copied)
  if (isObject(destination) && typeof destination.write === 'function') {
    // A stream may keep what it is given, so it gets copies.
    for await (const frame of frames)
      await interruptible(writeTo(destination as unknown as DumpStream, Buffer.from(frame)), options)
  } else {
    await writeFile(pathOf(destination), frames)
  }
  return copied
}

function writeTo(stream: DumpStream, frame: Buffer): Promise<void> {
  return new Promise((resolve, reject) =>
    stream.write(frame, (error) => (error ? reject(fileError('write the dump', error)) : resolve())),
  )
}

function unlessMissing(error: unknown): undefined {
  if (!hasCode(error, 'ENOENT')) throw error
}

/** The file appears whole and synced, or not at all. */
async function writeFile(path: string, frames: AsyncIterable<Buffer>): Promise<void> {
  const attempt = <T>(work: Promise<T>): Promise<T> =>
    work.catch((cause: unknown) => Promise.reject(fileError(`write ${path}`, cause)))
  if (await attempt(lstat(path).catch(unlessMissing)))
    throw new CairnError('INVALID_PATH', `${path} exists; remove it, or choose another name`)
  const draft = `${path}.${randomUUID().slice(0, 8)}.part`
  await attempt(mkdir(dirname(path), { recursive: true }))
  const file = await attempt(open(draft, 'wx'))
  try {
    try {
      for await (const frame of frames) await attempt(file.writeFile(frame))
      await attempt(file.sync())
    } finally {
      await attempt(file.close())
    }
    await attempt(rename(draft, path))
  } catch (error) {
    await rm(draft, { force: true }).catch(() => {})
    throw error
  }
  await attempt(syncDirectory(dirname(path)))
}
