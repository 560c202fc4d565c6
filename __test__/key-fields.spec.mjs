import { open } from 'cairnkv'
import { live } from 'cairnkv/live'
import test from 'ava'
import { keysOf, rejects, throws } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const options = { key: ['tenant', 'id'] }

eachEngine('several key fields make a tuple for save and insert', async (t, db) => {
  const orders = await db.store('orders', options)
  t.deepEqual(await orders.insert({ tenant: 'acme', id: 1 }), ['acme', 1])
  t.deepEqual(await orders.save({ tenant: 'acme', id: 1, paid: true }), ['acme', 1])
  await rejects(t, 'KEY_EXISTS', () => orders.insert({ tenant: 'acme', id: 1 }))
  const error = await rejects(t, 'INVALID_KEY', () => orders.insert({ tenant: 'acme' }))
  t.regex(error.message, /"id"/)
  for (const value of [null, { tenant: null, id: 1 }, { tenant: ['a', 'b'], id: 1 }])
    t.like(await rejects(t, 'INVALID_KEY', () => orders.save(value)), { store: 'orders' })
  t.deepEqual(await orders.entries().toArray(), [[['acme', 1], { tenant: 'acme', id: 1, paid: true }]])
  for (const key of [[], ['a', 'a'], ['a', ''], ['a', 1]])
    await rejects(t, 'INVALID_OPTION', () => db.store('other', { key }))
})

eachEngine("in a view, the first key fields stand for the view's parts", async (t, db) => {
  const orders = await db.store('orders', options)
  const acme = orders.under('acme')
  t.is(await acme.save({ tenant: 'acme', id: 1 }), 1)
  t.is(await acme.insert({ id: 2 }), 2)
  await rejects(t, 'INVALID_KEY', () => acme.save({ tenant: 'other', id: 3 }))
  await rejects(t, 'INVALID_KEY', () => acme.under(1).save({ tenant: 'acme', id: 1 }))
  await rejects(t, 'INVALID_VALUE', () => acme.update(2, (order) => ({ ...order, tenant: 'other' })))
  await rejects(t, 'INVALID_VALUE', () => orders.update(['acme', 1], (order) => ({ ...order, id: 9 })))
  await acme.update(2, (order) => ({ ...order, tenant: 'acme' }))
  t.deepEqual(await keysOf(orders), [
    ['acme', 1],
    ['acme', 2],
  ])
})

test('under strict, a put must agree with every key field', async (t) => {
  const db = await open({ engine: 'memory', strict: true })
  t.teardown(() => db.close())
  const orders = await db.store('orders', options)
  const order = { tenant: 'acme', id: 1 }
  await orders.put(['acme', 1], order)
  await orders.under('acme').put(1, order)
  await rejects(t, 'INVALID_VALUE', () => orders.under('other').put(1, order))
  await rejects(t, 'INVALID_VALUE', () => orders.put(['eu', 'acme', 1], order))
  t.is(await orders.count(), 1)
})

eachEngine('a live set takes its keys from several fields, which cannot change', async (t, db) => {
  const store = await db.store('orders', options)
  const [all, acme] = [live(store, options), live(store.under('acme'), options)]
  const first = await all.add({ tenant: 'acme', id: 1 })
  t.deepEqual(all.keyOf(first), ['acme', 1])
  for (const field of options.key) throws(t, 'INVALID_KEY', () => (first[field] = 'other'))
  t.is(acme.keyOf(await acme.add({ tenant: 'acme', id: 2 })), 2)
  await acme.getOrCreate(3, {})
  await rejects(t, 'INVALID_KEY', () => acme.add({ tenant: 'other', id: 4 }))
  await rejects(t, 'INVALID_KEY', () => all.getOrCreate(['acme', 5, 6], {}))
  await Promise.all([all.close(), acme.close()])
  t.deepEqual(
    await store.values().toArray(),
    [1, 2, 3].map((id) => ({ tenant: 'acme', id })),
  )
})
