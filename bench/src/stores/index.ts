import type { Adapter } from './adapter.js'

export interface Column {
  /** The peer's package in bench/node_modules. Our own columns have none. */
  peer?: string
  /** Runs only when `--stores` names it. */
  onRequest?: boolean
  /** Imports on demand, so that a process holds only the store that it measures. */
  load(): Promise<Adapter>
}

export const STORES: Record<string, Column> = {
  cairnkv: { load: async () => (await import('./cairnkv.js')).cairnkv({}) },
  lmdb: { peer: 'lmdb', load: async () => (await import('./lmdb.js')).lmdb({ overlappingSync: false }) },
  'lmdb-overlapping': {
    peer: 'lmdb',
    onRequest: true,
    load: async () => (await import('./lmdb.js')).lmdb({ overlappingSync: true }),
  },
  'classic-level': {
    peer: 'classic-level',
    load: async () => (await import('./classic-level.js')).classicLevel,
  },
  'better-sqlite3': {
    peer: 'better-sqlite3',
    load: async () => (await import('./better-sqlite3.js')).betterSqlite3,
  },
}
