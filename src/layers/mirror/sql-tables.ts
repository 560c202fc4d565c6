// Kysely is used through the instance that is passed in, so nothing here loads it.
import { createHash } from 'node:crypto'
import type { ExpressionBuilder } from 'kysely'
import { CairnError, encodeKey, type Key } from '../../db/index.js'
import { checkArgument, checkOptions, rule } from '../../util/options.js'
import { having } from '../../util/rules.js'
import { parse, print } from '../shared/exact-json.js'
import { inBatches } from '../shared/streams.js'
import { areStrangers } from './checkpoint.js'
import { asText, type Cell, fieldsOf, freeName, MAX_COLUMNS, SYSTEM_COLUMNS } from './sql-columns.js'
import { hasSchemas, type Home, postgresHome, type Row, type Sql, sqliteHome } from './sql-schema.js'
import type { Backend, MirrorRecord, StoreBatch } from './types.js'
import { BATCH_BYTES, weigh } from './weight.js'

/** A `Kysely` instance, of any schema, for SQLite or PostgreSQL. */
export interface KyselyDatabase {
  /** Called once, so that no plugin renames the mirror's tables or columns. */
  withoutPlugins(): unknown
  /** Each batch is written in one. */
  transaction(): unknown
}

/** Options of `sqlTables`. */
export interface SqlTablesOptions {
  /** Starts the name of every table, to keep them apart from your own and from another mirror's. */
  prefix?: string
}

type Literal = (eb: ExpressionBuilder<Record<string, Row>, string>) => unknown

/** Where a store is kept. `columns` gives a column for the JSON of each field's path and type. */
interface Layout {
  table: string
  columns: Record<string, string>
}

/** At `MAX_COLUMNS`, this keeps a statement under SQLite's 32,766 parameters. */
const ROWS_PER_STATEMENT = 100
const CHECKPOINT = 'checkpoint'
const entryOf = (store: string): string => `store ${JSON.stringify(store)}`
/** A key may be too long for one of PostgreSQL's indexes. */
const rowIdOf = (key: Key): string => createHash('sha256').update(encodeKey(key)).digest('hex').slice(0, 32)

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
  let findHome: typeof sqliteHome | undefined

  async function homeIn(connection: Sql): Promise<Home> {
    findHome ??= (await hasSchemas(connection)) ? postgresHome : sqliteHome
    return findHome(connection, catalog)
  }

  /** Reading creates nothing, so that a role that may only read can restore. */
  async function lookUp(home: Home, entry: string): Promise<string | undefined> {
    if (!home.hasCatalog) return undefined
    const row = await home.sql
      .selectFrom(catalog)
      .select('content')
      .where('entry', '=', entry)
      .executeTakeFirst()
    return row?.content as string | undefined
  }

  return {
    atomic: true,
    checkpoint: async () => lookUp(await homeIn(sql), CHECKPOINT),
    async apply({ stores, checkpoint }) {
      await sql.transaction().execute(async (tx) => {
        let home = await homeIn(tx)
        // Another database's copy further down the search path is not this mirror's to replace.
        if (home.nearer && areStrangers(await lookUp(home, CHECKPOINT), checkpoint)) home = home.nearer
        if (!home.hasCatalog) await createCatalog(home.sql, catalog)
        const writer = new Writer(home, catalog, prefix)
        for (const store of stores) await writer.apply(store)
        await writer.note(CHECKPOINT, checkpoint)
      })
    },
    async *read(store) {
      const home = await homeIn(sql)
      const layout = await lookUp(home, entryOf(store))
      if (layout === undefined) return
      const { table } = JSON.parse(layout) as Layout
      // One word each, since a driver may turn the names of a result into camel case.
      const page = home.sql
        .selectFrom(table)
        .select(['_id as id', '_exact_key as key', '_value as value', '_expires_at as expiry'])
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

function recordOf({ id, key: exactKey, value, expiry }: Row, table: string, store: string): MirrorRecord {
  let key: Key | undefined
  try {
    key = parse(exactKey as string) as Key
    return { key, value: parse(value as string), expiresAt: expiry === null ? undefined : Number(expiry) }
  } catch (cause) {
    const message = `the row ${id} of ${table} is not as the mirror wrote it; mend it, or mirror with overwrite: true`
    throw new CairnError('CORRUPTED', message, { cause, store, key })
  }
}

/** Writes one batch. Layouts are read inside its transaction, so a rollback leaves nothing stale. */
class Writer {
  #names: ReturnType<Home['names']> | undefined
  private readonly tx: Sql

  constructor(
    private readonly home: Home,
    private readonly catalog: string,
    private readonly prefix: string,
  ) {
    this.tx = home.sql
  }

  async note(entry: string, content: string): Promise<void> {
    await this.tx
      .insertInto(this.catalog)
      .values({ entry, content })
      .onConflict((conflict) => conflict.column('entry').doUpdateSet({ content }))
      .execute()
  }

  async apply({ name, op, records, deleted }: StoreBatch): Promise<void> {
    const { tx, catalog } = this
    const entry = entryOf(name)
    const known = await tx.selectFrom(catalog).select('content').where('entry', '=', entry).executeTakeFirst()
    const found = known && (JSON.parse(known.content as string) as Layout)
    if (op === 'drop') {
      if (found) await tx.schema.dropTable(found.table).ifExists().execute()
      await tx.deleteFrom(catalog).where('entry', '=', entry).execute()
      return
    }
    // A new copy also mends a table that somebody has dropped.
    const isThere = found && (op === 'update' || (await this.#namesInUse()).tables.includes(found.table))
    const layout = isThere ? found : await this.#create(name, found?.table)
    // The table stays, and with it the views and indexes that people have put on it.
    if (op === 'replace') await tx.deleteFrom(layout.table).execute()
    await this.#delete(layout, deleted)
    for await (const chunk of inBatches(records, weigh, ROWS_PER_STATEMENT, BATCH_BYTES)) {
      const rows = []
      for (const record of chunk) rows.push(await this.#rowOf(layout, record))
      if (op === 'update')
        await this.#delete(
          layout,
          chunk.map(({ key }) => key),
        )
      await tx.insertInto(layout.table).values(rows).execute()
    }
    const content = JSON.stringify(layout)
    if (content !== known?.content) await this.note(entry, content)
  }

  #namesInUse(): ReturnType<Home['names']> {
    return (this.#names ??= this.home.names())
  }

  async #create(store: string, formerTable: string | undefined): Promise<Layout> {
    const { tx } = this
    // Every table counts, so that one of somebody else's is never taken over.
    const { taken } = await this.#namesInUse()
    const table = formerTable ?? freeName(store, taken, this.prefix)
    taken.push(table)
    await tx.schema
      .createTable(table)
      .addColumn('_key', 'text')
      .addColumn('_exact_key', 'text')
      .addColumn('_value', 'text')
      .addColumn('_expires_at', 'double precision')
      .addColumn('_id', 'text')
      .addPrimaryKeyConstraint(`_pk_${table}`, ['_id'])
      .execute()
    return { table, columns: {} }
  }

  async #delete({ table }: Layout, keys: readonly Key[]): Promise<void> {
    for (let at = 0; at < keys.length; at += ROWS_PER_STATEMENT) {
      const ids = keys.slice(at, at + ROWS_PER_STATEMENT).map(rowIdOf)
      await this.tx.deleteFrom(table).where('_id', 'in', ids).execute()
    }
  }

  async #rowOf({ table, columns }: Layout, { key, value, expiresAt }: MirrorRecord): Promise<Row> {
    // No prototype, since Kysely looks up every column in every row, and one may be called `constructor`.
    const row: Record<string, Cell | Literal> = Object.assign(Object.create(null) as Row, {
      _id: rowIdOf(key),
      _key: typeof key === 'string' ? asText(key) : print(key),
      _exact_key: print(key),
      _value: print(value),
      _expires_at: expiresAt ?? null,
    })
    for (const { path, type, cell } of fieldsOf(value)) {
      const field = JSON.stringify([path, type])
      if (!Object.hasOwn(columns, field)) {
        const taken = Object.values(columns)
        if (taken.length >= MAX_COLUMNS) continue
        columns[field] = freeName(path.length > 0 ? path.join('_') : 'value', [...taken, ...SYSTEM_COLUMNS])
        await this.tx.schema.alterTable(table).addColumn(columns[field], type).execute()
      }
      // No bound boolean suits every driver: SQLite's refuse `true`, and postgres.js takes 1 for false.
      row[columns[field]] = typeof cell === 'boolean' ? (eb) => eb.lit(cell) : cell
    }
    return row as Row
  }
}
