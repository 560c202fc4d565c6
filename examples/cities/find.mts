import assert from 'node:assert/strict'
import type { Cities, City } from './data.mjs'
import { heading, number, say, stopwatch } from './report.mjs'

const MEGACITY = 10_000_000
const names = (cities: City[]): string => cities.map((city) => city.name).join(', ')

export async function find(cities: Cities, source: City[]): Promise<void> {
  heading('Indexes')
  const byPopulation = cities.by('population')
  const byCountry = cities.by('countryAndPopulation')

  const megacities = await byPopulation.count({ gte: MEGACITY })
  const largest = await byPopulation.values({ reverse: true, limit: 3 }).toArray()
  say(`${megacities} cities have ${number(MEGACITY)} people or more; the largest are ${names(largest)}`)
  assert.equal(megacities, source.filter((city) => city.population >= MEGACITY).length)

  const german = await byCountry.values({ prefix: ['DE'], gte: ['DE', 1_000_000], reverse: true }).toArray()
  say(`German cities of a million or more: ${names(german)}`)

  const most = new Map<string, number>()
  for (const { country, population } of source)
    most.set(country, Math.max(population, most.get(country) ?? 0))
  const took = stopwatch()
  for (const [country, population] of most) {
    const [city] = await byCountry.values({ prefix: [country], reverse: true, limit: 1 }).toArray()
    assert.equal(city.population, population)
  }
  say(`The largest city of each country: ${took(most.size, 'lookups')}`)
}
