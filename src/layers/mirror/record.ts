import type { Key } from '../../db/index.js'
import type { MirrorRecord } from './types.js'

/** A backend that knows nothing of versions sees no trace of them until a store has moved. */
export function mirrorRecord(
  key: Key,
  value: unknown,
  expiresAt: number | undefined,
  storeVersion = 1,
): MirrorRecord {
  return storeVersion === 1 ? { key, value, expiresAt } : { key, value, expiresAt, storeVersion }
}
