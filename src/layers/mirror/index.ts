export { jsonFiles } from './json-files.js'
export { mirror } from './mirror.js'
export { restoreFrom } from './restore.js'
export { sqlTables } from './sql-tables.js'

export type { KyselyDatabase, SqlTablesOptions } from './sql-tables.js'
export type { Backend, Batch, Mirror, MirrorOptions, MirrorRecord, StoreBatch } from './types.js'
