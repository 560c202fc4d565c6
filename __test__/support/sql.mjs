// SQL databases for mirrors to write to. `defer` takes the work that removes one.
import { randomBytes } from 'node:crypto'
import Sqlite from 'better-sqlite3'
import { Kysely, PostgresDialect, SqliteDialect } from 'kysely'
import pg from 'pg'
import { serverUrl } from './postgres.mjs'

export function sqlite(defer) {
  const kysely = new Kysely({ dialect: new SqliteDialect({ database: new Sqlite(':memory:') }) })
  defer(() => kysely.destroy())
  return kysely
}

export function pgDialect(url, path) {
  const options = `-c search_path=${path} -c synchronous_commit=off`
  return new PostgresDialect({ pool: new pg.Pool({ connectionString: url, options }) })
}

/** Connects with a new schema at the head of the search path. */
export async function postgres(defer, dialect = pgDialect, ...rest) {
  const schema = `mirror_${randomBytes(8).toString('hex')}`
  const kysely = new Kysely({ dialect: dialect(await serverUrl(), [schema, ...rest].join()) })
  await kysely.schema.createSchema(schema).execute()
  defer(() =>
    kysely.schema
      .dropSchema(schema)
      .cascade()
      .execute()
      .finally(() => kysely.destroy()),
  )
  return kysely
}
