import { EventEmitter } from 'node:events'
import { open as openFile } from 'node:fs/promises'
import { fileError } from '../../util/errors.js'
import { interruptible } from '../../util/interruptible.js'
import { pathOf, placeOf } from '../../util/location.js'
import { checkOptions, invalidOption } from '../../util/options.js'
import { closeHandle, type OpenOptions, readOptions } from '../connect.js'
import type { Database } from '../database.js'
import { attach, open } from '../open.js'
import { fill } from './copy.js'
import { type CopyOptions, copyRules, splitFrames } from './frames.js'

const READ_BYTES = 1 << 20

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
  // A relative path must mean the same when it is opened again.
  settings.path = placeOf(settings).path ?? settings.path
  const bytes = ArrayBuffer.isView(source)
    ? [source as unknown as Uint8Array]
    : isStream
      ? (source as AsyncIterable<Uint8Array>)
      : readFile(pathOf(source))
  // A stream may fail while the target is being opened. Unheard, that ends the process; reading it throws the error.
  if (bytes instanceof EventEmitter) bytes.on('error', () => {})
  const opened = await fill(settings, splitFrames(untilAborted(bytes, options)), options)
  if (settings.path === undefined) return attach(opened, settings)
  // Opening anew gives it what its mode needs, such as the change log of a shared database.
  await closeHandle(opened.handle)
  return open(settings)
}

/** Ends on an abort even while the source gives nothing. */
async function* untilAborted(
  source: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  { signal }: CopyOptions,
): AsyncGenerator<Uint8Array> {
  const chunks = (async function* () {
    yield* source
  })()
  try {
    for (;;) {
      const { done, value } = await interruptible(chunks.next(), { signal })
      if (done) return
      yield value
    }
  } finally {
    // Closing a source waits for its pending read.
    await interruptible(chunks.return(), { signal }).catch(() => {})
  }
}

/** Each chunk is valid until the next is asked for. */
async function* readFile(path: string): AsyncGenerator<Uint8Array> {
  try {
    const [file, buffer] = [await openFile(path), Buffer.allocUnsafeSlow(READ_BYTES)]
    try {
      for (let read; (read = (await file.read(buffer, 0, READ_BYTES, null)).bytesRead) > 0;)
        yield buffer.subarray(0, read)
    } finally {
      await file.close()
    }
  } catch (cause) {
    throw fileError(`read ${path}`, cause)
  }
}
