// What root makes among a service's files must be the service's, or that can no longer use it.
import type { Stats } from 'node:fs'
import fs from 'node:fs/promises'
import { hasCode } from './errors.js'

const isRoot = (): boolean => process.geteuid?.() === 0

/** The file system has no owners or does not trust root, or the group is not one of this user's. */
function unlessRefused(error: unknown): void {
  if (!hasCode(error, 'EPERM', 'EINVAL', 'ENOTSUP', 'ENOSYS')) throw error
}

/** Gives a new file in `directory` the owner, group and mode of the one that it replaces, or else the directory's owner. */
export async function inherit(file: fs.FileHandle, directory: string, old: Stats | undefined): Promise<void> {
  // On Windows a file takes its permissions from its directory.
  if (process.platform === 'win32') return
  const model = old ?? (isRoot() ? await fs.stat(directory) : undefined)
  if (model && (isRoot() || model.gid !== process.getegid?.()))
    await file.chown(isRoot() ? model.uid : -1, model.gid).catch(unlessRefused)
  if (old) await file.chmod(old.mode & 0o777).catch(unlessRefused)
}

/** The regular file at `path`, if there is one. */
export async function regularFile(path: string): Promise<Stats | undefined> {
  try {
    const stats = await fs.lstat(path)
    return stats.isFile() ? stats : undefined
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined
    throw error
  }
}
