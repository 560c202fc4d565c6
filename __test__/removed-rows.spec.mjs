// Scans remember the ranges that they found empty. Whatever is put there later is still found.
import { keysOf, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'
import { startPeer } from './support/peers.mjs'

eachEngine('a key that is put among many removed ones is found from either end', async (t, db, mode) => {
  const jobs = await db.store('notes')
  const other = mode.shared ? await startPeer(t, mode.target) : undefined
  await jobs.putMany(times(3000, (key) => [key, key]))
  const before = await db.begin()
  await jobs.clear({ gte: 0 })
  const live = []
  for (const round of times(12)) {
    for (const reverse of [false, true, false, true]) {
      const expected = live.toSorted((a, b) => (reverse ? b - a : a - b))
      t.deepEqual(await keysOf(jobs, { reverse }), expected)
      t.deepEqual(await keysOf(jobs, { reverse, limit: 1 }), expected.slice(0, 1))
    }
    const key = (round * 1237) % 3000
    await (other && round % 2 ? other.call('notes', 'put', key, 0) : jobs.put(key, 0))
    live.push(key)
    if (round % 3 === 2) await jobs.delete(live.shift())
  }
  t.is(await jobs.in(before).count({ gte: 0 }), 3000)
  await before.discard()
})
