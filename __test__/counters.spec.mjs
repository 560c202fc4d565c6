import { contents, HOUR, outlive, rejects, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

eachEngine('a counter starts at 0, and add gives the new total', async (t, db, mode) => {
  let hits = await db.counters('hits')
  t.is(await hits.get('a'), 0)
  t.deepEqual([await hits.add('a'), await hits.add('a', 4), await hits.add('a', -0.5)], [1, 5, 4.5])
  await hits.add('b', -2)
  if (mode.durable) hits = await (await mode.reopen()).counters('hits')
  t.deepEqual(await contents(hits), { a: 4.5, b: -2 })
  t.deepEqual(await hits.entries({ gt: 'a' }).toArray(), [['b', -2]])
  await hits.delete('a')
  t.is(await hits.get('a'), 0)
})

eachEngine('concurrent adds each get a total of their own, in call order', async (t, db) => {
  const hits = await db.counters('hits')
  t.deepEqual(
    await Promise.all(times(1000, () => hits.add('a'))),
    times(1000, (index) => index + 1),
  )
})

eachEngine('an amount that is not a finite number changes nothing', async (t, db) => {
  const hits = await db.counters('hits')
  for (const amount of [NaN, Infinity, -Infinity, '1', null, {}]) {
    await rejects(t, 'INVALID_VALUE', () => hits.add('a', amount))
  }
  await rejects(t, 'INVALID_KEY', () => hits.add(null))
  await rejects(t, 'INVALID_OPTION', () => hits.add('a', 1, { ttl: 0 }))
  t.deepEqual(await contents(hits), {})
})

eachEngine('adds inside transactions never conflict, and go with a discard', async (t, db) => {
  const hits = await db.counters('hits')
  const [first, second, discarded] = await Promise.all(times(3, () => db.begin()))
  for (const tx of [first, second, discarded]) t.is(await hits.in(tx).add('a', 10), undefined)
  t.is(await hits.add('a'), 1)
  t.is(await hits.in(discarded).get('a'), 10)
  await Promise.all([first.commit(), second.commit(), discarded.discard()])
  t.is(await hits.get('a'), 21)
})

eachEngine('a transaction that read a counter conflicts with an add', async (t, db) => {
  const hits = await db.counters('hits')
  const tx = await db.begin()
  await hits.in(tx).add('copy', (await hits.in(tx).get('a')) + 1)
  await hits.add('a')
  await rejects(t, 'CONFLICT', () => tx.commit())
})

eachEngine('a ttl applies only when a counter starts', async (t, db) => {
  const hits = await db.counters('hits')
  await hits.add('lasting', 1)
  await hits.add('lasting', 1, { ttl: 1 })
  await db.transaction(async (tx) => {
    await hits.in(tx).add('window', 5, { ttl: 200 })
    await hits.in(tx).add('window', 5, { ttl: HOUR })
  })
  await outlive(200)
  t.deepEqual(await contents(hits), { lasting: 2 })
  t.is(await hits.add('window'), 1)
})
