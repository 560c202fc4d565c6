import { open as openFile } from 'node:fs/promises'
import { type OpenOptions, readOptions } from '../connect.js'
import type { Database } from '../database.js'
import { fileError } from '../errors.js'
import { attach, open } from '../open.js'
import { checkOptions, invalidOption } from '../options.js'
import { pathOf } from '../place.js'
import { fill } from './copy.js'
import { type CopyOptions, copyRules, splitFrames } from './frames.js'

/**
 * Makes a database from a dump, on any engine, and opens it. `source` is a file or a stream of bytes. `target` is
 * what you would give to `open`, and must be new. A dump that is cut off or damaged is `CORRUPTED`, and leaves nothing.
 */
export async function restore(
  source: string | URL | AsyncIterable<Uint8Array>,
  target: string | URL | OpenOptions,
  options: CopyOptions = {},
): Promise<Database> {
  checkOptions('restore', options, copyRules)
  const settings = readOptions(target, undefined)
  if (settings.readOnly) throw invalidOption('restore writes the database; leave out readOnly')
  const isStream =
    typeof source === 'object' &&
    source !== null &&
    (Symbol.asyncIterator in source || Symbol.iterator in source)
  const bytes = ArrayBuffer.isView(source)
    ? [source as unknown as Uint8Array]
    : isStream
      ? (source as AsyncIterable<Uint8Array>)
      : readFile(pathOf(source))
  const connection = await fill(settings, splitFrames(bytes), options)
  if (settings.path === undefined) return attach(connection, settings)
  // Opening anew gives it what its mode needs, such as the change log of a shared database.
  await connection.close()
  return open(settings)
}

async function* readFile(path: string): AsyncGenerator<Uint8Array> {
  try {
    yield* (await openFile(path)).createReadStream({ highWaterMark: 1 << 20 })
  } catch (cause) {
    throw fileError(`read ${path}`, cause)
  }
}
