import { basename } from 'node:path'
import type { City, Entry } from '../dataset.js'

/** For a peer's cache of pages or blocks. It is about cairnkv's default budget. */
export const PEER_CACHE_BYTES = 64 * 2 ** 20

export const OBJECT_CACHE_ENTRIES = 2 ** 17

/** What every store of one run is given. */
export interface Setup {
  /** The budget of a store that has a cache of bytes. Without it, cairnkv has its default. */
  cacheBytes?: number
  /** Empty when no store needs a server. */
  serverUrl: string
}

/** An open store. Reads give decoded records, and a write is on disk when it resolves. */
export interface Connection {
  /** Synchronous, unless the store is on a server. */
  get(key: string): City | undefined | Promise<City | undefined>
  getMany(keys: string[]): (City | undefined)[] | Promise<(City | undefined)[]>
  /** Visits every record in key order. */
  scan(visit: (key: string, value: City) => void): void | Promise<void>
  /** The first `limit` records at or after a key. */
  range?(from: string, limit: number): Entry[] | Promise<Entry[]>
  put(key: string, value: City): Promise<unknown>
  /** Atomic. */
  putMany(entries: Entry[]): Promise<unknown>
  /** Moves population between two different records, atomically and in isolation. */
  transfer?(from: string, to: string, amount: number): Promise<unknown>
  /** Present when the store was opened with indexes. */
  indexes?: Indexes
  close(): Promise<void>
}

/** Reads through the secondary indexes on country and population. */
export interface Indexes {
  /** The first `limit` records with at least this population, by population and then key. */
  fromPopulation(least: number, limit: number): Entry[] | Promise<Entry[]>
  countIn(country: string): number | Promise<number>
}

export interface Adapter {
  hasObjectCache: boolean
  open(directory: string, options: { objectCache: boolean }): Promise<Connection>
  /** Opens cairnkv as its docs recommend for a small database. A peer has one set-up for all rows. */
  openSmall?(directory: string): Promise<Connection>
  /** Opens a store of ours with `compression`. */
  openCompressed?(directory: string): Promise<Connection>
  /** Opens a store that keeps both indexes in the same commit as each write, if it has such indexes. */
  openIndexed?(directory: string): Promise<Connection>
  /**
   * For a store whose `open` keeps other threads out: opens one of several readers, while it is
   * otherwise closed. Other stores stay open, and each thread calls `open`.
   */
  openReader?(directory: string): Promise<Connection>
  /** Opens a store that other processes have open and write to, if it allows that. */
  openShared?(directory: string): Promise<Connection>
  /** Shrinks a closed store by its own means, and leaves it closed. */
  compact?(directory: string): Promise<void>
  /** For a store that compacts only into a copy, which goes into an empty directory. */
  compactInto?(directory: string, copy: string): Promise<void>
  /** For a store on a server, where `directory` stays empty and only names the table. */
  server?: {
    bytesStored(directory: string): Promise<number>
    drop(directory: string): Promise<void>
  }
}

export function tableFor(directory: string): string {
  return `bench_${basename(directory)}`
}

export function withPopulationChange(city: City | undefined, change: number): City {
  if (city === undefined) throw new Error('a transfer found no record under a key that was loaded')
  return { ...city, population: city.population + change }
}
