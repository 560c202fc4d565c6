import { open, type OpenOptions } from '../../../dist/index.js'
import type { City, Entry } from '../dataset.js'
import { type Adapter, OBJECT_CACHE_ENTRIES, withPopulationChange } from './adapter.js'

export function cairnkv(options: OpenOptions): Adapter {
  return {
    hasObjectCache: true,

    async open(directory, { objectCache }) {
      const db = await open(directory, options)
      const cache = objectCache ? { cache: { maxEntries: OBJECT_CACHE_ENTRIES } } : {}
      const cities = await db.store<City, string>('cities', cache)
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
    },

    async compact(directory) {
      const db = await open(directory, options)
      await db.compact()
      await db.close()
    },
  }
}
