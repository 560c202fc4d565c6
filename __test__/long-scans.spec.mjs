// Past a few hundred rows, a scan's next batch is fetched ahead on another thread.
import { times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const ROWS = 15_000

async function numbers(db) {
  const store = await db.store('numbers')
  await store.putMany(times(ROWS, (key) => [key, -key - 1]))
  return store
}

const pairs = (count) => times(count, (key) => [key, -key - 1])

eachEngine('a long scan gives every row once, either way and up to any limit', async (t, db) => {
  const store = await numbers(db)
  t.deepEqual(await store.entries().toArray(), pairs(ROWS))
  t.deepEqual(await store.keys({ reverse: true }).toArray(), times(ROWS).reverse())
  for (const limit of [4768, 4769, 6817, 9000]) {
    t.deepEqual(await store.keys({ limit }).toArray(), times(limit))
  }
})

eachEngine('a long scan sees nothing of what is written while it runs', async (t, db) => {
  const store = await numbers(db)
  const seen = []
  for await (const entry of store.entries()) {
    if (seen.push(entry) % 3000 === 0) await store.clear({ gte: seen.length, lt: seen.length + 2500 })
  }
  t.deepEqual(seen, pairs(ROWS))
})

eachEngine('a cursor that has gone far seeks to its target, not to the batch that was due', async (t, db) => {
  const cursor = (await numbers(db)).cursor()
  for (let row = 0; row < 3000; row++) await cursor.next()
  cursor.seek(10)
  for (const entry of pairs(ROWS).slice(10)) {
    if (String(await cursor.next()) !== String(entry)) t.fail(`it strayed at ${entry}`)
  }
  t.is(await cursor.next(), undefined)
  cursor.close()
})

eachEngine(
  'leaving a long scan lets go of its snapshot at once',
  async (t, db) => {
    const store = await numbers(db)
    for (const key of store.keys()) if (key === 2720) break
    t.is((await db.stats()).snapshots.open, 0)
  },
  { needs: ['sync'] },
)
