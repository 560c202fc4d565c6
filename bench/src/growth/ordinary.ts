// Single calls, and loops of them, over N records.
import assert from 'node:assert/strict'
import { open, restore } from '../../../dist/index.js'
import { deleteDeep, relation } from '../../../dist/src/layers/relation/index.js'
import { uniform } from '../random.js'
import { checkItem, checkItems, type Item, itemOf, ITEMS, itemsIn, putInBatches, times } from './fixtures.js'
import type { Operation } from './operation.js'

const N = 50_000
const WRITERS = 64
const REPEATS = 10_000
const RANGE_ROWS = 20
const VIEW_LOOKUPS = 20

/** Calls `write` for 0 to `count - 1`, with `WRITERS` calls in flight. */
export async function concurrently(count: number, write: (at: number) => Promise<unknown>): Promise<void> {
  let next = 0
  await Promise.all(
    times(WRITERS, async () => {
      while (next < count) await write(next++)
    }),
  )
}

const overItems = { n: N, cost: 'linear', fixture: ITEMS } as const

export const ORDINARY: Record<string, Operation> = {
  put: {
    label: `N puts, ${WRITERS} at a time`,
    n: 10_000,
    cost: 'linear',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      await measure(() => concurrently(n, (id) => items.put(id, itemOf(id))))
      await checkItems(items, n)
    },
  },
  update: {
    ...overItems,
    label: `N updates, ${WRITERS} at a time`,
    n: 5000,
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      await measure(() => concurrently(n, (id) => items.update(id, (item) => ({ ...item, id: item.id + 1 }))))
      for await (const [key, item] of items.entries()) assert.equal(item.id, key + 1)
    },
  },
  delete: {
    ...overItems,
    label: `N deletes, ${WRITERS} at a time`,
    n: 5000,
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      await measure(() => concurrently(n, async (id) => assert.ok(await items.delete(id))))
      await checkItems(items, 0)
    },
  },
  get: {
    ...overItems,
    label: '10,000 awaited gets among N',
    cost: 'constant',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      const ids = times(REPEATS, uniform(n, 1))
      await measure(async () => {
        for (const id of ids) checkItem(id, await items.get(id))
      })
    },
  },
  range: {
    ...overItems,
    label: `10,000 ranges of ${RANGE_ROWS} among N`,
    cost: 'constant',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      const firsts = times(REPEATS, uniform(n, 2))
      await measure(async () => {
        for (const gte of firsts) {
          const rows = await items.values({ gte, limit: RANGE_ROWS }).toArray()
          assert.equal(rows.length, Math.min(RANGE_ROWS, n - gte))
          rows.forEach((item, at) => checkItem(gte + at, item))
        }
      })
    },
  },
  'put-many': {
    label: 'putMany of N',
    n: N,
    cost: 'linear',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      const entries = times(n, (id): [number, Item] => [id, itemOf(id)])
      await measure(() => items.putMany(entries))
      await checkItems(items, n)
    },
  },
  'get-many': {
    ...overItems,
    label: 'getMany of N',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      const ids = times(n, uniform(n, 3))
      const found = await measure(() => items.getMany(ids))
      ids.forEach((id, at) => checkItem(id, found[at]))
    },
  },
  'delete-many': {
    ...overItems,
    label: 'deleteMany of N',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      const ids = times(n, (id) => id)
      assert.equal(await measure(() => items.deleteMany(ids)), n)
      await checkItems(items, 0)
    },
  },
  scan: {
    ...overItems,
    label: 'for await over N',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      await measure(() => checkItems(items, n))
    },
  },
  'to-array': {
    ...overItems,
    label: 'toArray of N',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      const rows = await measure(() => items.values().toArray())
      assert.equal(rows.length, n)
      rows.forEach((item, id) => checkItem(id, item))
    },
  },
  count: {
    ...overItems,
    label: 'Count a store of N',
    cost: 'constant',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      assert.equal(await measure(() => items.count()), n)
    },
  },
  'count-range': {
    ...overItems,
    label: 'Count a range of N',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      assert.equal(await measure(() => items.count({ gt: 0 })), n - 1)
    },
  },
  filter: {
    ...overItems,
    label: 'Find one of N without an index',
    async run({ db, n, measure }) {
      const query = (await itemsIn(db)).query().where('rank', '==', itemOf(n - 1).rank)
      assert.deepEqual(await measure(() => query.toArray()), [[n - 1, itemOf(n - 1)]])
    },
  },
  sort: {
    ...overItems,
    label: 'Sort N',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      const rows = await measure(() => items.query().sort('rank').toArray())
      assert.equal(rows.length, n)
      rows.forEach(([id, item], at) => {
        checkItem(id, item)
        assert.ok(at === 0 || rows[at - 1][1].rank < item.rank, 'the rows are out of order')
      })
    },
  },
  'index-build': {
    ...overItems,
    label: 'Build an index on N',
    async run({ db, n, measure }) {
      const items = await measure(() => db.store<Item, number>('items', { indexes: { rank: 'rank' } }))
      assert.equal(await items.by('rank').count(), n)
      checkItem(n - 1, await items.by('rank').get(itemOf(n - 1).rank))
    },
  },
  'view-index': {
    label: `${VIEW_LOOKUPS} index lookups in a view of one row, beside N`,
    n: 20_000,
    cost: 'constant',
    fixture: {
      name: 'tenants',
      async fill(db, n) {
        const orders = await db.store<{ status: string }>('orders', { indexes: { status: 'status' } })
        await putInBatches(orders, n, (id) => [['large', id], { status: 'open' }])
        await orders.put(['small', 0], { status: 'open' })
      },
    },
    async run({ db, measure }) {
      const byStatus = (await db.store('orders')).under('small').by('status')
      await measure(async () => {
        for (let lookup = 0; lookup < VIEW_LOOKUPS; lookup++) {
          assert.deepEqual(await byStatus.values({ eq: 'open' }).toArray(), [{ status: 'open' }])
        }
      })
    },
  },
  'delete-deep': {
    label: 'deleteDeep of N',
    n: 10_000,
    cost: 'linear',
    fixture: {
      name: 'family',
      async fill(db, n) {
        await ITEMS.fill(db, n)
        const items = await itemsIn(db)
        const holds = await relation(db, 'holds', { from: items, to: items })
        await holds.addMany(times(n - 1, (at) => ({ from: 0, to: at + 1 })))
      },
    },
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      assert.equal(await measure(() => deleteDeep(items, 0)), n)
      await checkItems(items, 0)
    },
  },
  backup: {
    ...overItems,
    label: 'Back up N',
    async run({ db, n, scratch, measure }) {
      await measure(() => db.backup(scratch))
      const copy = await open(scratch)
      await checkItems(await itemsIn(copy), n)
      await copy.close()
    },
  },
  dump: {
    ...overItems,
    label: 'Dump N',
    async run({ db, n, scratch, measure }) {
      assert.equal((await measure(() => db.dump(scratch))).records, n)
    },
  },
  restore: {
    ...overItems,
    label: 'Restore N',
    async run({ db, n, scratch, measure }) {
      const { engine } = await db.stats()
      await db.dump(`${scratch}.dump`)
      await db.close()
      const target = { path: scratch, engine: engine === 'lsm' ? 'lsm' : 'btree' } as const
      const copy = await measure(() => restore(`${scratch}.dump`, target))
      await checkItems(await itemsIn(copy), n)
      await copy.close()
    },
  },
}
