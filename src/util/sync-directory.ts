import fs from 'node:fs/promises'
import { hasCode } from './errors.js'

/** Makes renames and removals durable, on file systems that have a way to. */
export async function syncDirectory(path: string): Promise<void> {
  const onWindows = process.platform === 'win32'
  try {
    // Windows flushes only through a handle that may write; Unix gives no such handle on a directory.
    const directory = await fs.open(path, onWindows ? 'r+' : 'r')
    await directory.sync().finally(() => directory.close())
  } catch (error) {
    if (hasCode(error, 'EINVAL', 'ENOTSUP') || (onWindows && hasCode(error, 'EPERM', 'EISDIR'))) return
    throw error
  }
}
