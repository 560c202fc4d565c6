import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import type { City } from '../dataset.js'
import { type Adapter, CACHE_BYTES, withPopulationChange } from './adapter.js'
import { groupCommit } from './group.js'
import { decode, encode } from './msgpack.js'

type StoredRow = [key: string, value: Buffer]

function openDatabase(directory: string): Sqlite.Database {
  const db = new Sqlite(join(directory, 'cities.sqlite'))
  // cairnkv also keeps other processes out, and this spares SQLite a file lock for each read.
  db.pragma('locking_mode = EXCLUSIVE')
  db.pragma('journal_mode = WAL')
  db.pragma('synchronous = FULL')
  // A plain fsync on macOS stops at the drive's cache. Other systems ignore this.
  db.pragma('fullfsync = ON')
  db.pragma(`cache_size = -${Math.floor(CACHE_BYTES / 1024)}`)
  db.pragma(`mmap_size = ${CACHE_BYTES}`)
  db.pragma('wal_autocheckpoint = 16384')
  db.exec('CREATE TABLE IF NOT EXISTS cities (key TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID')
  return db
}

export const betterSqlite3: Adapter = {
  hasObjectCache: false,

  async open(directory) {
    const db = openDatabase(directory)
    const selectOne = db.prepare<[string], Buffer>('SELECT value FROM cities WHERE key = ?').pluck()
    const selectAll = db.prepare<[], StoredRow>('SELECT key, value FROM cities ORDER BY key').raw()
    // SQLite plans a statement anew each time a bare LIMIT parameter is bound; the + prevents that.
    const selectRange = db
      .prepare<[string, number], StoredRow>(
        'SELECT key, value FROM cities WHERE key >= ? ORDER BY key LIMIT +?',
      )
      .raw()
    const upsert = db.prepare<StoredRow>(
      'INSERT INTO cities VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value',
    )

    function get(key: string): City | undefined {
      const bytes = selectOne.get(key)
      return bytes && decode(bytes)
    }

    function set(key: string, value: City): void {
      upsert.run(key, encode(value))
    }

    const enqueue = groupCommit<() => void>(
      setImmediate,
      db.transaction((writes: (() => void)[]) => {
        for (const write of writes) write()
      }),
    )

    return {
      get,
      getMany: db.transaction((keys: string[]) => keys.map(get)),
      scan(visit) {
        for (const [key, bytes] of selectAll.iterate()) visit(key, decode(bytes))
      },
      range: (from, limit) => selectRange.all(from, limit).map(([key, bytes]) => [key, decode(bytes)]),
      put: (key, value) => enqueue(() => set(key, value)),
      putMany: (entries) =>
        enqueue(() => {
          for (const [key, value] of entries) set(key, value)
        }),
      transfer: (from, to, amount) =>
        enqueue(() => {
          set(from, withPopulationChange(get(from), -amount))
          set(to, withPopulationChange(get(to), amount))
        }),
      close: async () => void db.close(),
    }
  },

  async compact(directory) {
    openDatabase(directory).exec('VACUUM').close()
  },
}
