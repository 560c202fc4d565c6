import type { Backend } from 'cairnkv/mirror'
import type { SqliteDatabase } from 'kysely'

interface Bucket {
  remove(): Promise<void>
}

declare global {
  // better-sqlite3 ships no types.
  const Sqlite: new (path: string) => SqliteDatabase

  function createBucket(): Promise<Bucket>
  function bucketBackend(bucket: Bucket): Backend
}
