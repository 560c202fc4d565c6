import assert from 'node:assert/strict'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { open } from 'cairnkv'
import { type City, openCities, readSource } from './data.mjs'
import { expire } from './expire.mjs'
import { find } from './find.mjs'
import { load } from './load.mjs'
import { migrate } from './migrate.mjs'
import { census, lookUp, scan } from './read.mjs'
import { heading, number, say } from './report.mjs'

async function tour(directory: string, source: City[]): Promise<void> {
  await using db = await open(directory)
  const cities = await openCities(db)
  await load(cities, source)
  await lookUp(cities, source)
  await scan(cities)
  await find(cities, source)
  await migrate(db, cities)
  await expire(db)
}

async function reopen(directory: string, source: City[]): Promise<void> {
  heading('Closed and opened again')
  await using db = await open(directory)
  const { records, people } = census(await openCities(db))
  const { sizeOnDisk } = await db.stats()
  say(`${number(records)} cities and ${number(people)} people, in ${number(sizeOnDisk / 2 ** 20)} MiB`)
  assert.equal(records, source.length)
  assert.equal(
    people,
    source.reduce((sum, city) => sum + city.population, 0),
  )

  const report = await db.verify()
  say(`Verified ${number(report.records)} records and found ${report.problems.length} problems`)
  assert.deepEqual(report.problems, [])
}

const directory = mkdtempSync(join(tmpdir(), 'cairnkv-cities-'))
process.on('exit', () => rmSync(directory, { recursive: true, force: true, maxRetries: 3 }))
// Without a handler, Ctrl-C would skip the 'exit' event.
process.on('SIGINT', () => process.exit(130))

console.log('City data from GeoNames (https://www.geonames.org), licensed under CC BY 4.0')
const source = readSource()
await tour(directory, source)
await reopen(directory, source)
