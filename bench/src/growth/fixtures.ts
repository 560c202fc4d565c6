import assert from 'node:assert/strict'
import type { Database, Key, Store, TtlOptions } from '../../../dist/index.js'
import { scramble } from '../random.js'
import type { Fixture } from './operation.js'

const BATCH = 10_000
const GROUPS = 100

export interface Item {
  id: number
  group: number
  /** Distinct for each id, and in no order. */
  rank: number
  name: string
}

export function itemOf(id: number): Item {
  return { id, group: id % GROUPS, rank: scramble(id), name: `item number ${id}` }
}

export function checkItem(id: number, actual: Item | undefined): void {
  const { group, rank, name } = itemOf(id)
  const isRight = actual?.id === id && actual.group === group && actual.rank === rank && actual.name === name
  if (!isRight) assert.fail(`record ${id} is ${JSON.stringify(actual)}`)
}

export function itemsIn(db: Database): Promise<Store<Item, number>> {
  return db.store<Item, number>('items')
}

/** Throws unless the store holds items 0 to `n - 1` and nothing else. */
export async function checkItems(items: Store<Item, number>, n: number): Promise<void> {
  let seen = 0
  for await (const [key, item] of items.entries()) {
    if (key !== seen) assert.fail(`row ${seen} has the key ${key}`)
    checkItem(seen++, item)
  }
  assert.equal(seen, n)
}

export function times<Each>(count: number, make: (at: number) => Each): Each[] {
  return Array.from({ length: count }, (_, at) => make(at))
}

export async function putInBatches<Value, K extends Key>(
  store: Store<Value, K>,
  n: number,
  entryOf: (id: number) => [K, Value],
  options?: TtlOptions,
): Promise<void> {
  for (let first = 0; first < n; first += BATCH) {
    await store.putMany(
      times(Math.min(BATCH, n - first), (at) => entryOf(first + at)),
      options,
    )
  }
}

export const ITEMS: Fixture = {
  name: 'items',
  fill: async (db, n) => putInBatches(await itemsIn(db), n, (id) => [id, itemOf(id)]),
}
