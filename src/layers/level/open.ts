// Opens the store on Level's terms: a refused open creates nothing, and a held lock has Level's code.
import { readdir } from 'node:fs/promises'
import type { AbstractOpenOptions } from 'abstract-level'
import { CairnError } from '../../db/index.js'
import { hasCode, messageOf } from '../../util/errors.js'
import { isServerUrl, pathOf } from '../../util/location.js'
import {
  type AdapterOptions,
  attach,
  type Attachment,
  isDatabase,
  type AdapterSource,
} from '../shared/attachment.js'

export async function openForLevel(
  source: AdapterSource,
  options: AdapterOptions & { store: string },
  { createIfMissing = true, errorIfExists = false }: AbstractOpenOptions,
): Promise<Attachment<Uint8Array, Uint8Array>> {
  const path = isDatabase(source) ? undefined : String(source)
  if (path && isServerUrl(path)) throw remote()
  const what = `the store ${JSON.stringify(options.store)}${path ? ` in ${path}` : ''}`
  const missing = (): CairnError =>
    new CairnError(
      'STORE_NOT_FOUND',
      `${what} does not exist; check its name and place, or set createIfMissing`,
      { store: options.store },
    )
  const present = (): CairnError =>
    new CairnError('STORE_EXISTS', `${what} already exists; choose another, or leave out errorIfExists`, {
      store: options.store,
    })
  if (!createIfMissing && path && (await isMissingOrEmpty(path))) throw missing()

  let attachment: Attachment<Uint8Array, Uint8Array> | undefined
  try {
    const presence = createIfMissing ? { mustNotExist: Boolean(errorIfExists) } : { mustExist: true }
    attachment = await attach<Uint8Array, Uint8Array>(source, options, { codec: 'bytes', ...presence })
    if (!createIfMissing && errorIfExists) throw present()
    // Fails on a database that has no synchronous reads.
    attachment.writer.store.hasSync(new Uint8Array())
    return attachment
  } catch (cause) {
    await attachment?.close()
    if (hasCode(cause, 'STORE_NOT_FOUND')) throw missing()
    if (hasCode(cause, 'STORE_EXISTS')) throw present()
    if (hasCode(cause, 'SYNC_UNSUPPORTED')) throw remote()
    if (hasCode(cause, 'LOCKED'))
      throw Object.assign(new Error(messageOf(cause), { cause }), { code: 'LEVEL_LOCKED' })
    throw cause
  }
}

async function isMissingOrEmpty(path: string): Promise<boolean> {
  try {
    return (await readdir(pathOf(path))).length === 0
  } catch (error) {
    // `open` explains any other failure.
    return hasCode(error, 'ENOENT')
  }
}

function remote(): CairnError {
  return new CairnError(
    'SYNC_UNSUPPORTED',
    'Level takes snapshots synchronously, which PostgreSQL cannot; use a directory, or a store without the adapter',
  )
}
