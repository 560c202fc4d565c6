// Airports from the US Federal Aviation Administration, and the routes of 2008 from the US Bureau of
// Transportation Statistics, by way of the npm package vega-datasets.
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import type { Database, Store } from 'cairnkv'
import { type Relation, relation } from 'cairnkv/relation'
import { csvParse } from 'd3-dsv'

export interface Airport {
  name: string
  city: string
  state: string
}

export interface Route {
  flights: number
}

export type Airports = Store<Airport, string>
export type Routes = Relation<Route, Airports, Airports>

function readTable<Column extends string>(file: string): Record<Column, string>[] {
  // The package's own loader would download the files that it ships.
  const entry = createRequire(import.meta.url).resolve('vega-datasets')
  return csvParse<Column>(readFileSync(join(dirname(entry), '..', 'data', file), 'utf8'))
}

export async function load(db: Database): Promise<{ airports: Airports; routes: Routes }> {
  const airports = await db.store<Airport, string>('airports')
  const routes = await relation<Route, Airports, Airports>(db, 'routes', {
    from: airports,
    to: airports,
    indexes: { flights: 'flights' },
  })
  await airports.putMany(
    readTable<'iata' | keyof Airport>('airports.csv').map(({ iata, name, city, state }) => [
      iata,
      { name, city, state },
    ]),
  )
  await routes.addMany(
    readTable<'origin' | 'destination' | 'count'>('flights-airport.csv').map((row) => ({
      from: row.origin,
      to: row.destination,
      payload: { flights: Number(row.count) },
    })),
  )
  return { airports, routes }
}
