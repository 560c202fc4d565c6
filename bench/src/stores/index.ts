import type { Adapter, Setup } from './adapter.js'

export interface Column {
  /** The peer's package in bench/node_modules. Our own columns have none. */
  peer?: string
  /** Runs only when `--stores` names it. */
  onRequest?: boolean
  /** The peer that a column of ours is compared with. By default, the best embedded one on each row. */
  rival?: string
  /** Keeps its data on the PostgreSQL server whose URL `load` is given. */
  onServer?: boolean
  /** Imports on demand, so that a process holds only the store that it measures. */
  load(setup: Setup): Promise<Adapter>
}

export const STORES: Record<string, Column> = {
  cairnkv: { load: async (setup) => (await import('./cairnkv.js')).cairnkv(setup, {}) },
  'cairnkv-lsm': {
    onRequest: true,
    rival: 'classic-level',
    load: async (setup) => (await import('./cairnkv.js')).cairnkv(setup, { engine: 'lsm' }),
  },
  'cairnkv-multi': {
    onRequest: true,
    rival: 'lmdb',
    load: async (setup) => (await import('./cairnkv.js')).cairnkv(setup, { multiProcess: true }),
  },
  'cairnkv-postgres': {
    onRequest: true,
    onServer: true,
    rival: 'keyv-postgres',
    load: async (setup) => (await import('./cairnkv-postgres.js')).cairnkvPostgres(setup),
  },
  lmdb: { peer: 'lmdb', load: async () => (await import('./lmdb.js')).lmdb({ overlappingSync: false }) },
  'lmdb-overlapping': {
    peer: 'lmdb',
    onRequest: true,
    load: async () => (await import('./lmdb.js')).lmdb({ overlappingSync: true }),
  },
  'classic-level': {
    peer: 'classic-level',
    load: async (setup) => (await import('./classic-level.js')).classicLevel(setup),
  },
  'better-sqlite3': {
    peer: 'better-sqlite3',
    load: async (setup) => (await import('./better-sqlite3.js')).betterSqlite3(setup),
  },
  'keyv-postgres': {
    peer: '@keyv/postgres',
    onRequest: true,
    onServer: true,
    load: async (setup) => (await import('./keyv-postgres.js')).keyvPostgres(setup.serverUrl),
  },
}
