import { CairnError, type Database } from '../../db/index.js'
import * as is from '../../util/options.js'
import { durationOrInfinity, namesRule } from '../../util/rules.js'
import { checkArguments } from './checkpoint.js'
import { MirrorLoop, running } from './loop.js'
import type { Backend, Mirror, MirrorOptions } from './types.js'

const rules: is.Rules<MirrorOptions> = {
  stores: namesRule,
  overwrite: is.boolean,
  keepMs: durationOrInfinity,
  maxRetryDelay: is.duration,
  onError: is.callable,
}

/**
 * Copies the database to `backend`, and then keeps that in step through the change log, which it turns on if need
 * be. It resolves before the copy is made; see `caughtUp`. A backend that holds a copy of another database is
 * `MIRROR_MISMATCH`. A backend that fails is retried, and never delays the database's writes.
 */
export async function mirror(db: Database, backend: Backend, options?: MirrorOptions): Promise<Mirror> {
  checkArguments('mirror', db, backend)
  is.checkOptions('mirror', options, rules)
  const settings = readOptions(options ?? {})
  await running.get(backend)?.closeIfDatabaseClosed()
  if (running.has(backend))
    throw new CairnError('BUSY', 'this backend already has a mirror; close that first')
  const loop = new MirrorLoop(db, backend, settings)
  await loop.start()
  const close = (): Promise<void> => loop.close()
  return { caughtUp: (given) => loop.caughtUp(given), close, [Symbol.asyncDispose]: close }
}

/** Reads each option once and by name, since a spread would miss the getters and methods of a class. */
function readOptions(options: MirrorOptions): MirrorOptions {
  const { stores, overwrite, keepMs, maxRetryDelay, onError } = options
  const settings = { stores, overwrite, keepMs, maxRetryDelay, onError }
  is.checkOptions('mirror', settings, rules)
  return { ...settings, onError: onError?.bind(options) }
}
