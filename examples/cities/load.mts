import { type Cities, type City, type CityKey, keyOf } from './data.mjs'
import { heading, progressBar, say, stopwatch } from './report.mjs'

const BATCH_SIZE = 1000

export async function load(cities: Cities, source: City[]): Promise<void> {
  heading('Loading with two indexes, each batch on disk before the next')
  const progress = progressBar(source.length)
  const took = stopwatch()
  for (let start = 0; start < source.length; start += BATCH_SIZE) {
    const batch = source.slice(start, start + BATCH_SIZE)
    await cities.putMany(batch.map((city): [CityKey, City] => [keyOf(city), city]))
    progress(start + batch.length)
  }
  say(took(await cities.count(), 'cities'))
}
