import fs from 'node:fs/promises'
import { dirname } from 'node:path'
import { CairnError, hasCode, messageOf } from '../../util/errors.js'
import { pathOf } from '../../util/location.js'
import { anything, checkOptions, rule, show } from '../../util/options.js'
import { syncDirectory } from '../../util/sync-directory.js'
import { coderFor, extensionFor } from './coders.js'
import { FileStore } from './directory.js'
import { fileSystemError, removeAbandoned } from './disk.js'
import type { Directory, DirectoryOptions } from './types.js'

const rules = {
  codec: anything,
  extension: rule(
    "'' or up to 32 small letters, digits and dots, such as '.md'",
    (value) => typeof value === 'string' && value.length <= 32 && /^(\.[a-z0-9]+)*$/.test(value),
  ),
}

/** Opens a directory, given as a path or `file:` URL, as a store of one file per key. Makes it if need be. */
export async function openDirectory<Value = unknown>(
  path: string | URL,
  options?: DirectoryOptions<Value>,
): Promise<Directory<Value>> {
  checkOptions('openDirectory', options, rules)
  const { codec = 'json', extension = extensionFor(codec) } = options ?? {}
  const coder = coderFor(codec)
  const absolute = pathOf(path)
  try {
    await makeDirectory(absolute)
    const real = await fs.realpath(absolute)
    await removeAbandoned(real)
    return new FileStore(real, extension, coder) as Directory as Directory<Value>
  } catch (cause) {
    if (hasCode(cause, 'EEXIST', 'ENOTDIR', 'ENAMETOOLONG', 'ELOOP')) {
      const message = `${show(path)} cannot be a directory (${messageOf(cause)}); pass the path or file: URL of one`
      throw new CairnError('INVALID_PATH', message, { cause })
    }
    throw fileSystemError('open', absolute, cause)
  }
}

/** A new directory is durable only once its parent is synced. */
async function makeDirectory(path: string): Promise<void> {
  const first = await fs.mkdir(path, { recursive: true })
  if (first === undefined) return
  // Windows may put \\?\ before the path that it reports.
  const top = first.replace(/^\\\\\?\\(UNC(?=\\))?/, (_, share) => (share ? '\\' : ''))
  for (let made = path; made.length >= top.length && made !== dirname(made); made = dirname(made))
    await syncDirectory(dirname(made))
}
