import type { Key, Store } from '../../db/index.js'
import { setField } from '../../util/clone.js'
import { CairnError, hasCode } from '../../util/errors.js'
import { show } from '../../util/options.js'
import { currentBatch } from './batch.js'
import type { LiveRecord } from './record.js'
import type { Registry } from './registry.js'
import type { Fields } from './values.js'

function keyExists(registry: Registry, key: Key, cause?: unknown): CairnError {
  const message = `${show(key)} is already in ${registry.store.name}; use get or getOrCreate`
  return new CairnError('KEY_EXISTS', message, { ...registry.about(key), cause })
}

async function putNew(registry: Registry, key: Key, value: Fields, store = registry.store): Promise<Key> {
  try {
    await store.put(key, value, { ifVersion: null })
    return key
  } catch (error) {
    throw hasCode(error, 'VERSION_MISMATCH') ? keyExists(registry, key, error) : error
  }
}

/** The key that the store would give `value`, from an insert that is discarded. */
async function reserveKey(store: Store, value: Fields): Promise<Key> {
  const tx = await store.database.begin()
  try {
    return await store.in(tx).insert(value)
  } finally {
    await tx.discard()
  }
}

/** Stores a new record, or stages it in the running batch. */
export async function create(registry: Registry, given: unknown, chosenKey?: Key): Promise<LiveRecord> {
  registry.checkOpen()
  const { store, keyFields } = registry
  const value = registry.withDefaults(given, chosenKey)
  let key = chosenKey
  if (keyFields.names.length > 0) {
    if (key !== undefined) for (const [field, part] of keyFields.fieldsOf(key)) setField(value, field, part)
    key = keyFields.keyOf(value, key)
  }

  const batch = currentBatch()
  if (batch) {
    const record = await registry.load(key ?? (await reserveKey(store, value)))
    if (record.exists) throw keyExists(registry, record.key)
    if (!batch.isOpen)
      throw new CairnError(
        'TRANSACTION_FINISHED',
        'the batch ended before this add did; await it in the body',
        record.about,
      )
    record.stage(batch, value, (inside) => putNew(registry, record.key, value, inside))
    return record
  }

  const record = registry.recordFor(
    await (key === undefined ? store.insert(value) : putNew(registry, key, value)),
  )
  await record.read().catch((error: unknown) => {
    // The record is stored, so the add has succeeded even if the database has closed since.
    if (!hasCode(error, 'CLOSED')) throw error
    record.accept(value, 0)
  })
  record.refresh(record.announced?.exists ? 'stored' : undefined)
  if (record.isStored) registry.announce(record, true)
  return record
}
