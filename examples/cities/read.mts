import assert from 'node:assert/strict'
import { type Cities, type City, keyOf } from './data.mjs'
import { heading, number, say, stopwatch } from './report.mjs'

export async function lookUp(cities: Cities, source: City[]): Promise<void> {
  heading('Lookups')
  const paris = await cities.getOrThrow(['FR', 'Paris', 2988507])
  say(`${paris.name}: ${number(paris.population)} people at ${paris.latitude}, ${paris.longitude}`)
  say(`Atlantis: ${await cities.get(['GR', 'Atlantis', 0])}`)

  const took = stopwatch()
  for (const city of source) assert.equal(cities.getSync(keyOf(city))?.id, city.id)
  say(took(source.length, 'gets'))
}

export async function scan(cities: Cities): Promise<void> {
  heading('Scans')
  const iceland = await cities.values({ prefix: ['IS'] }).toArray()
  const largest = iceland.toSorted((a, b) => b.population - a.population).slice(0, 3)
  say(`Iceland has ${iceland.length} places; the largest are ${largest.map((city) => city.name).join(', ')}`)
  say(`The United States has ${await cities.count({ prefix: ['US', 'Springfield'] })} Springfields`)

  const took = stopwatch()
  const { records, people } = census(cities)
  say(`${took(records, 'records')}, home to ${number(people)} people`)
}

export function census(cities: Cities): { records: number; people: number } {
  let records = 0
  let people = 0
  for (const city of cities.values()) {
    records += 1
    people += city.population
  }
  return { records, people }
}
