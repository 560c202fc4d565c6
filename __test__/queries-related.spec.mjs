import { relation } from 'cairnkv/relation'
import { storeWith } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const keys = async (query) => (await query.toArray()).map(([key]) => key)

async function setUp(db) {
  const items = await storeWith(db, 'items', { a: 'A', b: 'B', c: 'C', d: 'D' })
  const prices = await storeWith(db, 'prices', { p: 10.3, q: 15, r: 7.12 })
  const costs = await relation(db, 'costs', { from: items, to: prices })
  for (const [from, to] of ['ap', 'bq', 'bp', 'cr']) await costs.add(from, to)
  return { items, prices, costs }
}

eachEngine('whereRelated keeps each row with a matching target once', async (t, db) => {
  const { items, costs } = await setUp(db)
  const query = items.query()
  t.deepEqual(await query.whereRelated(costs, (price) => price > 10).toArray(), [
    ['a', 'A'],
    ['b', 'B'],
  ])
  t.deepEqual(await keys(query.whereRelated(costs, async (_, key) => key === 'r')), ['c'])
  t.deepEqual(await keys(query.whereRelated(costs)), ['a', 'b', 'c'])
  t.is(await query.whereRelated(costs).count(), 3)
})

eachEngine('whereRelated reads its targets from the snapshot of the query', async (t, db) => {
  const { items, prices, costs } = await setUp(db)
  const seen = []
  for await (const [key] of items.query().whereRelated(costs, (price) => price > 10)) {
    seen.push(key)
    await prices.put('r', 99)
  }
  t.deepEqual(seen, ['a', 'b'])
})
