import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { type Database, open, type OpenOptions } from '../db/index.js'
import { fileError } from '../util/errors.js'

/** Runs `work` on a new database in a private directory below `parent`, which is removed afterwards. */
export async function withScratch<T>(
  options: OpenOptions,
  work: (db: Database) => Promise<T>,
  parent = tmpdir(),
): Promise<T> {
  const path = await mkdtemp(join(parent, 'cairnkv-scratch-')).catch((cause: unknown) => {
    throw fileError(`make a directory in ${parent}`, cause)
  })
  try {
    const db = await open(options.engine === 'memory' ? options : { ...options, path })
    return await work(db).finally(() => db.close())
  } finally {
    await rm(path, { recursive: true, force: true })
  }
}
