// Kysely is used through the instance that is passed in, so nothing here loads it.
import { CairnError, type Key } from '../../db/index.js'
import { checkArgument, checkOptions, rule } from '../../util/options.js'
import { having } from '../../util/rules.js'
import { parse } from '../shared/exact-json.js'
import { areFromDifferentDatabases } from './checkpoint.js'
import type { Cell } from './sql-columns.js'
import { hasSchemas, type SqlSchema, postgresSchema, type Row, type Sql, sqliteSchema } from './sql-schema.js'
import { entryOf, ROWS_PER_STATEMENT, SqlBatchWriter, type TableLayout } from './sql-writer.js'
import { mirrorRecord } from './record.js'
import type { Backend, MirrorRecord } from './types.js'

/** A `Kysely` instance, of any schema, for SQLite or PostgreSQL. */
export interface KyselyDatabase {
  /** Called once, so that no plugin renames the mirror's tables or columns. */
  withoutPlugins(): unknown
  /** Each batch is written in one transaction. */
  transaction(): unknown
}

/** Options of `sqlTables`. */
export interface SqlTablesOptions {
  /** Starts the name of every table, to keep them apart from your own and from another mirror's. */
  prefix?: string
}

const CHECKPOINT = 'checkpoint'

/**
 * A backend that keeps each store as a table in SQLite or PostgreSQL, with a column for each field at any depth.
 * A batch is one SQL transaction. The Kysely instance stays yours to destroy; its plugins are not used.
 */
export function sqlTables(kysely: KyselyDatabase, options?: SqlTablesOptions): Backend {
  checkArgument('the first argument of sqlTables', kysely, having('a Kysely instance', 'withoutPlugins'))
  checkOptions<SqlTablesOptions>('sqlTables', options, {
    prefix: rule(
      'up to 20 lower-case letters, digits and underscores, starting with a letter',
      (given) => typeof given === 'string' && /^[a-z][a-z\d_]{0,19}$/.test(given),
    ),
  })
  const sql = kysely.withoutPlugins() as Sql
  const prefix = options?.prefix ?? ''
  const catalog = `_${prefix}cairnkv`
  let findSchema: typeof sqliteSchema | undefined

  async function schemaIn(connection: Sql): Promise<SqlSchema> {
    findSchema ??= (await hasSchemas(connection)) ? postgresSchema : sqliteSchema
    return findSchema(connection, catalog)
  }

  /** Reading creates nothing, so that a role that may only read can restore. */
  async function lookUp(schema: SqlSchema, entry: string): Promise<string | undefined> {
    if (!schema.hasCatalog) return undefined
    const row = await schema.sql
      .selectFrom(catalog)
      .select('content')
      .where('entry', '=', entry)
      .executeTakeFirst()
    return row?.content as string | undefined
  }

  return {
    atomic: true,
    renames: true,
    checkpoint: async () => lookUp(await schemaIn(sql), CHECKPOINT),
    async apply({ stores, checkpoint }) {
      await sql.transaction().execute(async (tx) => {
        let schema = await schemaIn(tx)
        // Another database's copy further down the search path is not this mirror's to replace.
        if (schema.currentSchema && areFromDifferentDatabases(await lookUp(schema, CHECKPOINT), checkpoint))
          schema = schema.currentSchema
        if (!schema.hasCatalog) await createCatalog(schema.sql, catalog)
        const writer = new SqlBatchWriter(schema, catalog, prefix)
        await writer.rename(stores)
        for (const store of stores) await writer.apply(store)
        await writer.setCatalogEntry(CHECKPOINT, checkpoint)
      })
    },
    async *read(store) {
      const schema = await schemaIn(sql)
      const layout = await lookUp(schema, entryOf(store))
      if (layout === undefined) return
      const { table, hasVersions } = JSON.parse(layout) as TableLayout
      // One-word aliases, since a driver may turn the names of a result into camel case.
      const page = schema.sql
        .selectFrom(table)
        .select(['_id as id', '_exact_key as key', '_value as value', '_expires_at as expiry'])
        .select(hasVersions ? ['_store_version as version'] : [])
        .orderBy('_id')
      for (let after: Cell | undefined = ''; after !== undefined;) {
        const rows: Row[] = await page.where('_id', '>', after).limit(ROWS_PER_STATEMENT).execute()
        yield* rows.map((row) => recordOf(row, table, store))
        after = rows[ROWS_PER_STATEMENT - 1]?.id
      }
    },
  }
}

function createCatalog(sql: Sql, catalog: string): Promise<void> {
  return sql.schema
    .createTable(catalog)
    .ifNotExists()
    .addColumn('entry', 'text', (column) => column.primaryKey())
    .addColumn('content', 'text', (column) => column.notNull())
    .execute()
}

function recordOf(
  { id, key: exactKey, value, expiry, version }: Row,
  table: string,
  store: string,
): MirrorRecord {
  let key: Key | undefined
  try {
    key = parse(exactKey as string) as Key
    const expiresAt = expiry === null ? undefined : Number(expiry)
    return mirrorRecord(key, parse(value as string), expiresAt, Number(version ?? 1))
  } catch (cause) {
    const message = `the row ${id} of ${table} is not as the mirror wrote it; mend it, or mirror with overwrite: true`
    throw new CairnError('CORRUPTED', message, { cause, store, key })
  }
}
