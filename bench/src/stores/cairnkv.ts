import { type Database, open, type OpenOptions, type Store } from '../../../dist/index.js'
import type { City, Entry } from '../dataset.js'
import {
  type Adapter,
  type Connection,
  OBJECT_CACHE_ENTRIES,
  type Setup,
  withPopulationChange,
} from './adapter.js'

/** What the docs recommend where size on disk matters most. */
const SMALL = { open: { engine: 'lsm' }, store: { compression: true } } as const

export function budget(cacheBytes: number | undefined): OpenOptions {
  return cacheBytes === undefined ? {} : { cache: { maxBytes: cacheBytes } }
}

function connect(db: Database, cities: Store<City, string>): Connection {
  return {
    get: (key) => cities.getSync(key),
    getMany: (keys) => cities.getMany(keys),
    scan(visit) {
      for (const [key, value] of cities.entries()) visit(key, value)
    },
    range(from, limit) {
      const entries: Entry[] = []
      for (const entry of cities.entries({ gte: from, limit })) entries.push(entry)
      return entries
    },
    put: (key, value) => cities.put(key, value),
    putMany: (entries) => cities.putMany(entries),
    transfer: (from, to, amount) =>
      db.transaction(async (tx) => {
        const inside = cities.in(tx)
        await inside.put(from, withPopulationChange(inside.getSync(from), -amount))
        await inside.put(to, withPopulationChange(inside.getSync(to), amount))
      }),
    close: () => db.close(),
  }
}

export const INDEXES = { country: 'country', population: 'population' } as const

export function cairnkv({ cacheBytes }: Setup, engine: OpenOptions): Adapter {
  const options: OpenOptions = { ...engine, ...budget(cacheBytes) }

  async function openShared(directory: string): Promise<Connection> {
    const db = await open(directory, { ...options, multiProcess: true })
    return connect(db, await db.store<City, string>('cities'))
  }

  return {
    ...(engine.engine !== 'lsm' && { openShared }),
    hasObjectCache: true,

    async open(directory, { objectCache }) {
      const db = await open(directory, options)
      const cache = objectCache ? { cache: { maxEntries: OBJECT_CACHE_ENTRIES } } : {}
      return connect(db, await db.store<City, string>('cities', cache))
    },

    async openSmall(directory) {
      const db = await open(directory, { ...SMALL.open, ...budget(cacheBytes) })
      return connect(db, await db.store<City, string>('cities', SMALL.store))
    },

    async openCompressed(directory) {
      const db = await open(directory, options)
      return connect(db, await db.store<City, string>('cities', { compression: true }))
    },

    async openIndexed(directory) {
      const db = await open(directory, options)
      const cities = await db.store<City, string>('cities', { indexes: INDEXES })
      const byPopulation = cities.by('population')
      return {
        ...connect(db, cities),
        indexes: {
          fromPopulation(least, limit) {
            const entries: Entry[] = []
            for (const entry of byPopulation.entries({ gte: least, limit })) entries.push(entry)
            return entries
          },
          countIn: (country) => cities.by('country').count({ eq: country }),
        },
      }
    },

    async compact(directory) {
      const db = await open(directory, options)
      await db.compact()
      await db.close()
    },
  }
}
