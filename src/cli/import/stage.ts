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
import { brief } from '../notation.js'
import { atLine } from './row.js'
import type { Incoming } from './source.js'

/** What is known of a record besides its value, which is under `slot`. */
export type Staged = Omit<Incoming, 'value'> & { slot: Key }

export interface Stage {
  scratch: Database
  facts: Store<Staged>
  values: Store
  count: number
}

const ROWS_AT_ONCE = 2000
const CHARS_AT_ONCE = 4 << 20

export function batchesOf<Item extends { size: number }>(
  items: AsyncIterable<Item>,
  mostItems = ROWS_AT_ONCE,
  mostChars = CHARS_AT_ONCE,
): AsyncGenerator<Item[]> {
  return inBatches(items, ({ size }) => size, mostItems, mostChars)
}

export async function stage(
  scratch: Database,
  target: Description,
  records: AsyncIterable<Incoming>,
): Promise<Stage> {
  const unique = target.indexes.filter((index) => index.unique)
  const indexes = Object.fromEntries(
    unique.map(({ name, on = [], multi }) => [name, { on, multi, unique: true }]),
  )
  const facts = await scratch.store<Staged>('facts')
  const values = await scratch.store<unknown>('values', { codec: codecForCommand(target), indexes })
  let count = 0
  for await (const batch of batchesOf(records)) {
    const staged = batch.map(({ value, ...known }): Staged => {
      count++
      return { ...known, slot: slotOf(target, { ...known, value }) ?? count }
    })
    await checkDuplicates(target, facts, staged)
    const writes = await Promise.allSettled(staged.map(({ slot }, at) => values.put(slot, batch[at].value)))
    for (const [at, write] of writes.entries()) {
      if (write.status === 'fulfilled') continue
      // The error names the scratch store, and a slot that may be only a number.
      const { line, key, slot } = staged[at]
      throw atLine(line, write.reason, { store: target.name, key: key === undefined ? undefined : slot })
    }
    await facts.putMany(staged.map((each) => [each.slot, each]))
  }
  return { scratch, facts, values, count }
}

function slotOf(target: Description, { line, key, value }: Incoming): Key | undefined {
  if (key === undefined && target.kind !== 'store')
    throw invalidOption(`${brief(target.name)} is not a plain store; import what export wrote for it`)
  try {
    checkValue(target, value)
    if (key === undefined) return undefined
    const slot = storedKey(target, key)
    encodeKey(slot)
    return slot
  } catch (error) {
    throw atLine(line, error, { store: target.name })
  }
}

async function checkDuplicates(target: Description, facts: Store<Staged>, batch: Staged[]): Promise<void> {
  const earlier = await facts.getMany(batch.map(({ slot }) => slot))
  const lines = new Map<string, number>()
  for (const [at, { slot, key, line }] of batch.entries()) {
    const id = idOf(slot)
    const first = earlier[at]?.line ?? lines.get(id)
    if (first !== undefined) {
      const problem = `the key ${brief(key)} is also on line ${first}; remove one, or choose another --key`
      throw atLine(line, new CairnError('KEY_EXISTS', problem, { store: target.name, key: slot }))
    }
    lines.set(id, line)
  }
}
