import { open, type RootDatabase } from 'lmdb'
import type { City, Entry } from '../dataset.js'
import { type Adapter, OBJECT_CACHE_ENTRIES, withPopulationChange } from './adapter.js'

export function lmdb({ overlappingSync }: { overlappingSync: boolean }): Adapter {
  function openDatabase(path: string, objectCache: boolean): RootDatabase<City, string> {
    return open<City, string>({
      path,
      noSubdir: false,
      sharedStructuresKey: Symbol.for('structures'),
      noMemInit: true,
      overlappingSync,
      cache: objectCache && { cacheSize: OBJECT_CACHE_ENTRIES },
    })
  }

  const adapter: Adapter = {
    hasObjectCache: true,

    async open(directory, { objectCache }) {
      const db = openDatabase(directory, objectCache)
      // With overlappingSync a write resolves once visible, and `flushed` once on disk. It is asked
      // at once, because later it would stand for a later commit too.
      const durable = (written: Promise<unknown>): Promise<unknown> =>
        overlappingSync ? db.flushed.then(() => written) : written

      return {
        get: (key) => db.get(key),
        // Its own getMany prefetches on another thread, which pays only for data that is not in memory.
        getMany: (keys) => keys.map((key) => db.get(key)),
        scan(visit) {
          for (const { key, value } of db.getRange()) visit(key, value)
        },
        range(start, limit) {
          const entries: Entry[] = []
          for (const { key, value } of db.getRange({ start, limit })) entries.push([key, value])
          return entries
        },
        put: (key, value) => durable(db.put(key, value)),
        putMany: (entries) =>
          durable(
            db.batch(() => {
              for (const [key, value] of entries) void db.put(key, value)
            }),
          ),
        transfer: (from, to, amount) =>
          durable(
            db.transaction(() => {
              // Both reads come first, because a callback that throws is not rolled back.
              const origin = withPopulationChange(db.get(from), -amount)
              const destination = withPopulationChange(db.get(to), amount)
              void db.put(from, origin)
              void db.put(to, destination)
            }),
          ),
        close: () => db.close(),
      }
    },

    // The copy does not replace the original, because lmdb 3.5 crashes or fails to commit when writing to it.
    async compactInto(directory, copy) {
      const db = openDatabase(directory, false)
      await db.backup(copy, true)
      await db.close()
    },
  }
  return { ...adapter, openShared: (directory) => adapter.open(directory, { objectCache: false }) }
}
