// Checks a whole file by writing it to a scratch database, with the codec and the unique indexes of its target.
// So memory stays bounded, and what is later imported is exactly what was checked.
import {
  CairnError,
  type Database,
  type Description,
  encodeKey,
  type Key,
  type Store,
} from '../../db/index.js'
import { idOf } from '../../layers/shared/key-id.js'
import { inBatches } from '../../layers/shared/streams.js'
import { invalidOption } from '../../util/options.js'
import { checkValue, codecForCommand, storedKey } from '../collection.js'
import { preview } from '../notation.js'
import { atLine } from './row.js'
import type { ImportRecord } from './source.js'

/** A record's metadata. Its value is in the `values` store, under `stagedKey`. */
export type StagedRecord = Omit<ImportRecord, 'value'> & { stagedKey: Key }

export interface Stage {
  scratch: Database
  metadata: Store<StagedRecord>
  values: Store
  count: number
  /** The newest version that a record names. */
  storeVersion: number
}

const BATCH_ROWS = 2000
const BATCH_CHARS = 4 << 20

export function batchesOf<Item extends { size: number }>(
  items: AsyncIterable<Item>,
  maxItems = BATCH_ROWS,
  maxChars = BATCH_CHARS,
): AsyncGenerator<Item[]> {
  return inBatches(items, ({ size }) => size, maxItems, maxChars)
}

export async function stage(
  scratch: Database,
  target: Description,
  records: AsyncIterable<ImportRecord>,
): Promise<Stage> {
  const unique = target.indexes.filter((index) => index.unique)
  const indexes = Object.fromEntries(
    unique.map(({ name, on = [], multi, multiPart, fold }) => [
      name,
      { on, multi: multiPart ?? multi, fold, unique: true },
    ]),
  )
  const metadata = await scratch.store<StagedRecord>('facts')
  const values = await scratch.store<unknown>('values', { codec: codecForCommand(target), indexes })
  let [count, storeVersion] = [0, 1]
  for await (const batch of batchesOf(records)) {
    const staged = batch.map(({ value, ...known }): StagedRecord => {
      count++
      storeVersion = Math.max(storeVersion, known.storeVersion ?? 1)
      return { ...known, stagedKey: stagedKeyOf(target, { ...known, value }) ?? count }
    })
    await checkDuplicates(target, metadata, staged)
    const writes = await Promise.allSettled(
      staged.map(({ stagedKey }, at) => values.put(stagedKey, batch[at].value)),
    )
    for (const [at, write] of writes.entries()) {
      if (write.status === 'fulfilled') continue
      // The original error names the scratch store, and a staged key that may be only a row number.
      const { line, key, stagedKey } = staged[at]
      throw atLine(line, write.reason, { store: target.name, key: key === undefined ? undefined : stagedKey })
    }
    await metadata.putMany(staged.map((each) => [each.stagedKey, each]))
  }
  return { scratch, metadata, values, count, storeVersion }
}

function stagedKeyOf(target: Description, { line, key, value }: ImportRecord): Key | undefined {
  if (key === undefined && target.kind !== 'store')
    throw invalidOption(`${preview(target.name)} is not a plain store; import what export wrote for it`)
  try {
    checkValue(target, value)
    if (key === undefined) return undefined
    const stagedKey = storedKey(target, key)
    encodeKey(stagedKey)
    return stagedKey
  } catch (error) {
    throw atLine(line, error, { store: target.name })
  }
}

async function checkDuplicates(
  target: Description,
  metadata: Store<StagedRecord>,
  batch: StagedRecord[],
): Promise<void> {
  const earlier = await metadata.getMany(batch.map(({ stagedKey }) => stagedKey))
  const lines = new Map<string, number>()
  for (const [at, { stagedKey, key, line }] of batch.entries()) {
    const id = idOf(stagedKey)
    const first = earlier[at]?.line ?? lines.get(id)
    if (first !== undefined) {
      const problem = `the key ${preview(key)} is also on line ${first}; remove one, or choose another --key`
      throw atLine(line, new CairnError('KEY_EXISTS', problem, { store: target.name, key: stagedKey }))
    }
    lines.set(id, line)
  }
}
