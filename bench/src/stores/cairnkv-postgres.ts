import { type Database, destroy, open, type Store } from '../../../dist/index.js'
import type { City } from '../dataset.js'
import {
  type Adapter,
  type Connection,
  OBJECT_CACHE_ENTRIES,
  type Setup,
  tableFor,
  withPopulationChange,
} from './adapter.js'
import { budget, INDEXES } from './cairnkv.js'

function connect(db: Database, cities: Store<City, string>): Connection {
  return {
    get: (key) => cities.get(key),
    getMany: (keys) => cities.getMany(keys),
    async scan(visit) {
      for await (const [key, value] of cities.entries()) visit(key, value)
    },
    range: (gte, limit) => cities.entries({ gte, limit }).toArray(),
    put: (key, value) => cities.put(key, value),
    putMany: (entries) => cities.putMany(entries),
    transfer: (from, to, amount) =>
      db.transaction(async (tx) => {
        const inside = cities.in(tx)
        const [source, target] = await inside.getMany([from, to])
        await inside.putMany([
          [from, withPopulationChange(source, -amount)],
          [to, withPopulationChange(target, amount)],
        ])
      }),
    close: () => db.close(),
  }
}

export function cairnkvPostgres({ serverUrl: url, cacheBytes }: Setup): Adapter {
  const openTable = (directory: string): Promise<Database> =>
    open(url, { table: tableFor(directory), ...budget(cacheBytes) })

  async function briefly<Result>(directory: string, use: (db: Database) => Promise<Result>): Promise<Result> {
    const db = await openTable(directory)
    return use(db).finally(() => db.close())
  }

  return {
    hasObjectCache: true,

    async open(directory, { objectCache }) {
      const db = await openTable(directory)
      const cache = objectCache ? { cache: { maxEntries: OBJECT_CACHE_ENTRIES } } : {}
      return connect(db, await db.store<City, string>('cities', cache))
    },

    async openIndexed(directory) {
      const db = await openTable(directory)
      const cities = await db.store<City, string>('cities', { indexes: INDEXES })
      return {
        ...connect(db, cities),
        indexes: {
          fromPopulation: (gte, limit) => cities.by('population').entries({ gte, limit }).toArray(),
          countIn: (country) => cities.by('country').count({ eq: country }),
        },
      }
    },

    async compact(directory) {
      await briefly(directory, (db) => db.compact())
    },

    server: {
      bytesStored: async (directory) => (await briefly(directory, (db) => db.stats())).sizeOnDisk,
      drop: (directory) => destroy(url, { table: tableFor(directory) }),
    },
  }
}
