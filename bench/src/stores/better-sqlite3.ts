import assert from 'node:assert/strict'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import type { City } from '../dataset.js'
import {
  type Adapter,
  type Connection,
  PEER_CACHE_BYTES,
  type Setup,
  withPopulationChange,
} from './adapter.js'
import { groupCommit } from './group.js'
import { decode, encode } from './msgpack.js'

type StoredRow = [key: string, value: Buffer]

/** Waiters do not queue, so a process can be kept out for a whole row. */
const BUSY_TIMEOUT_MS = 600_000
/** SQLite lowers this to the most that its build allows. */
const MAP_BYTES = 2 ** 40

function openDatabase(
  directory: string,
  cacheBytes: number,
  locking: 'EXCLUSIVE' | 'NORMAL' = 'EXCLUSIVE',
): Sqlite.Database {
  const db = new Sqlite(join(directory, 'cities.sqlite'), { timeout: BUSY_TIMEOUT_MS })
  // cairnkv also keeps other processes out, and an exclusive lock spares SQLite a file lock for each read.
  db.pragma(`locking_mode = ${locking}`)
  db.pragma('journal_mode = WAL')
  db.pragma('synchronous = FULL')
  // A plain fsync on macOS stops at the drive's cache. Other systems ignore this.
  db.pragma('fullfsync = ON')
  db.pragma(`cache_size = -${Math.floor(cacheBytes / 1024)}`)
  // Mapped pages are the kernel's cache, as lmdb's are, so a small budget does not shrink the map.
  db.pragma(`mmap_size = ${MAP_BYTES}`)
  db.pragma('wal_autocheckpoint = 16384')
  return db
}

function connect(db: Sqlite.Database, set: (key: string, value: City) => void): Connection {
  const selectOne = db.prepare<[string], Buffer>('SELECT value FROM cities WHERE key = ?').pluck()
  const selectAll = db.prepare<[], StoredRow>('SELECT key, value FROM cities ORDER BY key').raw()
  // SQLite plans a statement anew each time a bare LIMIT parameter is bound; the + prevents that.
  const selectRange = db
    .prepare<[string, number], StoredRow>(
      'SELECT key, value FROM cities WHERE key >= ? ORDER BY key LIMIT +?',
    )
    .raw()

  function get(key: string): City | undefined {
    const bytes = selectOne.get(key)
    return bytes && decode(bytes)
  }

  const commit = db.transaction((writes: (() => void)[]) => {
    for (const write of writes) write()
  })
  // A deferred transaction that has read cannot wait for another process's write lock.
  const enqueue = groupCommit<() => void>(setImmediate, (writes) => commit.immediate(writes))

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
}

function connectPlain(db: Sqlite.Database): Connection {
  db.exec('CREATE TABLE IF NOT EXISTS cities (key TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID')
  const upsert = db.prepare<StoredRow>(
    'INSERT INTO cities VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value',
  )
  return connect(db, (key, value) => void upsert.run(key, encode(value)))
}

export const betterSqlite3 = ({ cacheBytes = PEER_CACHE_BYTES }: Setup): Adapter => ({
  hasObjectCache: false,

  open: async (directory) => connectPlain(openDatabase(directory, cacheBytes)),

  openShared: async (directory) => connectPlain(openDatabase(directory, cacheBytes, 'NORMAL')),

  async openReader(directory) {
    const db = openDatabase(directory, cacheBytes, 'NORMAL')
    const reader = connect(db, () => assert.fail('a reader was asked to write'))
    const [begin, commit] = ['BEGIN', 'COMMIT'].map((sql) => db.prepare(sql))
    return {
      ...reader,
      // The gets of one event-loop turn share a transaction, as lmdb's do, and so one file lock.
      get(key) {
        if (!db.inTransaction) {
          begin.run()
          setImmediate(() => db.open && commit.run())
        }
        return reader.get(key)
      },
    }
  },

  async openIndexed(directory) {
    const db = openDatabase(directory, cacheBytes)
    db.exec(`
      CREATE TABLE IF NOT EXISTS cities (
        key TEXT PRIMARY KEY, country TEXT NOT NULL, population INTEGER NOT NULL, value BLOB NOT NULL
      ) WITHOUT ROWID;
      CREATE INDEX IF NOT EXISTS by_country ON cities (country);
      CREATE INDEX IF NOT EXISTS by_population ON cities (population, key);
    `)
    // SQLite rewrites the index entry of every column that is assigned, so an unchanged country is left out.
    const update = db.prepare<[number, Buffer, string, string]>(
      'UPDATE cities SET population = ?, value = ? WHERE key = ? AND country = ?',
    )
    const replace = db.prepare<[string, string, number, Buffer]>('REPLACE INTO cities VALUES (?, ?, ?, ?)')
    const selectFrom = db
      .prepare<[number, number], StoredRow>(
        'SELECT key, value FROM cities INDEXED BY by_population WHERE population >= ? ORDER BY population, key LIMIT +?',
      )
      .raw()
    const count = db
      .prepare<[string], number>('SELECT count(*) FROM cities INDEXED BY by_country WHERE country = ?')
      .pluck()

    function set(key: string, value: City): void {
      const { country, population } = value
      const bytes = encode(value)
      if (update.run(population, bytes, key, country).changes === 0)
        replace.run(key, country, population, bytes)
    }

    return {
      ...connect(db, set),
      indexes: {
        fromPopulation: (least, limit) =>
          selectFrom.all(least, limit).map(([key, bytes]) => [key, decode(bytes)]),
        countIn: (country) => count.get(country) ?? 0,
      },
    }
  },

  async compact(directory) {
    openDatabase(directory, cacheBytes).exec('VACUUM').close()
  },
})
