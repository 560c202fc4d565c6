import assert from 'node:assert/strict'
import type { Database } from 'cairnkv'
import { type Cities, type CityKey, keyOf } from './data.mjs'
import { heading, number, say, stopwatch } from './report.mjs'

const MOVES = 1000

/** Moves people between cities, all at once. Transactions that collide are run again for us. */
export async function migrate(db: Database, cities: Cities): Promise<void> {
  heading('Concurrent transactions')
  const japan = () => cities.values({ prefix: ['JP'] }).toArray()
  const population = async () => (await japan()).reduce((sum, city) => sum + city.population, 0)
  const keys = (await japan()).filter((city) => city.population >= 100_000).map(keyOf)
  const before = await population()

  let attempts = 0
  const move = (from: CityKey, to: CityKey, people: number) =>
    db.transaction(async (tx) => {
      attempts += 1
      const inside = cities.in(tx)
      const origin = await inside.getOrThrow(from)
      await inside.put(from, { ...origin, population: origin.population - people })
      const destination = await inside.getOrThrow(to)
      await inside.put(to, { ...destination, population: destination.population + people })
    })

  const anyCity = () => keys[Math.floor(Math.random() * keys.length)]
  const took = stopwatch()
  await Promise.all(Array.from({ length: MOVES }, (_, turn) => move(anyCity(), anyCity(), turn + 1)))
  say(`${took(MOVES, 'moves')} among ${keys.length} Japanese cities`)
  say(`Runs repeated after a conflict: ${number(attempts - MOVES)}`)

  const after = await population()
  say(`${number(before)} people before, ${number(after)} after`)
  assert.equal(after, before)
}
