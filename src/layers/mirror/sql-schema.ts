// Finds the schema that a mirror lives in, and the names that are in use there.
import type { Kysely } from 'kysely'
import type { Cell } from './sql-columns.js'

export type Row = Record<string, Cell>
export type Sql = Kysely<Record<string, Row>>

/** Where a mirror's tables are. */
export interface SqlSchema {
  /** Qualifies every table with this schema, so that a table elsewhere on the search path is never used. */
  sql: Sql
  /** A table's name behind that of this schema. */
  qualified(table: string): string
  /** Whether the mirror's catalog exists. */
  hasCatalog: boolean
  /** The current schema, if the catalog was found further down the search path. */
  currentSchema?: SqlSchema
  /** The schema's tables, and in lower case every name that a new table would clash with or hide. */
  names(): Promise<{ tables: string[]; taken: string[] }>
}

/** Tells PostgreSQL from SQLite, which has no schemas. */
export async function hasSchemas(sql: Sql): Promise<boolean> {
  return (await sql.introspection.getSchemas()).length > 0
}

export async function sqliteSchema(sql: Sql, catalog: string): Promise<SqlSchema> {
  const objects = sql.selectFrom('sqlite_master').select(['name', 'type'])
  return {
    sql,
    qualified: (table) => table,
    hasCatalog: (await objects.where('name', '=', catalog).executeTakeFirst()) !== undefined,
    async names() {
      const rows = await objects.where('type', '!=', 'trigger').execute()
      return { tables: namesOf(rows.filter(({ type }) => type === 'table')), taken: lowerNamesOf(rows) }
    },
  }
}

/** The schema in which the search path finds the catalog, or else the one in which it would be made. */
export async function postgresSchema(sql: Sql, catalog: string): Promise<SqlSchema> {
  const { current, found } = await sql
    .selectNoFrom((eb) => [
      eb.fn<string | null>('current_schema').as('current'),
      relationsOf(sql)
        .select('nspname')
        .where('relname', '=', catalog)
        .where(({ fn }) => fn<boolean>('pg_table_is_visible', ['pg_class.oid']))
        .as('found'),
    ])
    .executeTakeFirstOrThrow()
  if (found === null || found === current) return namedSchema(sql, current, found !== null)
  return { ...namedSchema(sql, String(found), true), currentSchema: namedSchema(sql, current, false) }
}

function relationsOf(sql: Sql) {
  return sql
    .withSchema('pg_catalog')
    .selectFrom('pg_class')
    .innerJoin('pg_namespace', 'pg_namespace.oid', 'relnamespace')
}

function namedSchema(sql: Sql, schema: string | null, hasCatalog: boolean): SqlSchema {
  return {
    // Without a schema, the server says what is wrong once a table is made.
    sql: schema === null ? sql : sql.withSchema(schema),
    // Kysely splits at dots. The search path leads to this schema too, or the mirror would not be in it.
    qualified: (table) => (schema === null || schema.includes('.') ? table : `${schema}.${table}`),
    hasCatalog,
    async names() {
      const visible = await relationsOf(sql)
        .select(['relname as name', 'nspname'])
        .where((eb) =>
          eb.or([eb('nspname', '=', schema), eb.fn<boolean>('pg_table_is_visible', ['pg_class.oid'])]),
        )
        .execute()
      // A table is also a type.
      const types = await sql
        .withSchema('pg_catalog')
        .selectFrom('pg_type')
        .innerJoin('pg_namespace', 'pg_namespace.oid', 'typnamespace')
        .select('typname as name')
        .where('nspname', '=', schema)
        .execute()
      const tables = namesOf(visible.filter(({ nspname }) => nspname === schema))
      return { tables, taken: lowerNamesOf([...visible, ...types]) }
    },
  }
}

const namesOf = (rows: Row[]): string[] => rows.map(({ name }) => String(name))
const lowerNamesOf = (rows: Row[]): string[] => namesOf(rows).map((name) => name.toLowerCase())
