import { createHash } from 'node:crypto'
import type { ExpressionBuilder } from 'kysely'
import { encodeKey, type Key } from '../../db/index.js'
import { isTurnDue, nextTurn } from '../../util/event-loop.js'
import { print } from '../shared/exact-json.js'
import { inBatches } from '../shared/streams.js'
import { BATCH_BYTES, estimateBytes } from './size.js'
import { asText, type Cell, fieldsOf, freeName, MAX_COLUMNS, SYSTEM_COLUMNS } from './sql-columns.js'
import type { Row, Sql, SqlSchema } from './sql-schema.js'
import type { MirrorRecord, StoreBatch } from './types.js'

type Literal = (eb: ExpressionBuilder<Record<string, Row>, string>) => unknown

/** Where a store is kept. `columns` gives a column for the JSON of each field's path and type. */
export interface TableLayout {
  table: string
  columns: Record<string, string>
  /** Whether it has the column `_store_version`, which comes with the first record that needs it. */
  hasVersions?: true
}

/** At `MAX_COLUMNS`, this keeps a statement under SQLite's 32,766 parameters. */
export const ROWS_PER_STATEMENT = 100
export const entryOf = (store: string): string => `store ${JSON.stringify(store)}`
/** A key may be too long for one of PostgreSQL's indexes. */
const rowIdOf = (key: Key): string => createHash('sha256').update(encodeKey(key)).digest('hex').slice(0, 32)

/** Writes one batch. Layouts are read inside its transaction, so a rollback leaves nothing stale. */
export class SqlBatchWriter {
  #names: ReturnType<SqlSchema['names']> | undefined
  private readonly tx: Sql

  constructor(
    private readonly schema: SqlSchema,
    private readonly catalog: string,
    private readonly prefix: string,
  ) {
    this.tx = schema.sql
  }

  async setCatalogEntry(entry: string, content: string): Promise<void> {
    await this.tx
      .insertInto(this.catalog)
      .values({ entry, content })
      .onConflict((conflict) => conflict.column('entry').doUpdateSet({ content }))
      .execute()
  }

  /** Renames the tables of the stores that have a `from`, so that the views and indexes on them stay. */
  async rename(stores: readonly StoreBatch[]): Promise<void> {
    const moved: [string, TableLayout][] = []
    // Each steps aside first, since stores may have swapped their names.
    for (const { name, from } of stores) {
      const layout = from !== undefined && (await this.#layoutOf(from))
      if (!layout) continue
      await this.tx.deleteFrom(this.catalog).where('entry', '=', entryOf(from)).execute()
      moved.push([name, await this.#renameTable(layout, 'renaming')])
    }
    for (const [name] of moved) await this.#drop(name)
    for (const [name, layout] of moved)
      await this.setCatalogEntry(entryOf(name), JSON.stringify(await this.#renameTable(layout, name)))
  }

  async #renameTable(layout: TableLayout, store: string): Promise<TableLayout> {
    const table = freeName(store, (await this.schema.names()).taken, this.prefix)
    // PostgreSQL refuses the schema that Kysely would put before the new name.
    await this.tx
      .withoutPlugins()
      .schema.alterTable(this.schema.qualified(layout.table))
      .renameTo(table)
      .execute()
    return { ...layout, table }
  }

  async #layoutOf(store: string): Promise<TableLayout | undefined> {
    const query = this.tx.selectFrom(this.catalog).select('content').where('entry', '=', entryOf(store))
    const known = await query.executeTakeFirst()
    return known && (JSON.parse(known.content as string) as TableLayout)
  }

  async #drop(store: string): Promise<void> {
    const found = await this.#layoutOf(store)
    if (found) await this.tx.schema.dropTable(found.table).ifExists().execute()
    await this.tx.deleteFrom(this.catalog).where('entry', '=', entryOf(store)).execute()
  }

  async apply({ name, op, records, deleted }: StoreBatch): Promise<void> {
    const { tx } = this
    if (op === 'drop') return this.#drop(name)
    const found = await this.#layoutOf(name)
    const known = JSON.stringify(found)
    // A new copy also mends a table that somebody has dropped.
    const isThere = found && (op === 'update' || (await this.#namesInUse()).tables.includes(found.table))
    const layout = isThere ? found : await this.#create(name, found?.table)
    // The table stays, and with it the views and indexes that people have put on it.
    if (op === 'replace') await tx.deleteFrom(layout.table).execute()
    await this.#delete(layout, deleted)
    for await (const chunk of inBatches(records, estimateBytes, ROWS_PER_STATEMENT, BATCH_BYTES)) {
      const rows = []
      for (const record of chunk) rows.push(await this.#rowOf(layout, record))
      if (op === 'update')
        await this.#delete(
          layout,
          chunk.map(({ key }) => key),
        )
      await tx.insertInto(layout.table).values(rows).execute()
      // A synchronous driver never waits.
      if (isTurnDue()) await nextTurn()
    }
    const content = JSON.stringify(layout)
    if (content !== known) await this.setCatalogEntry(entryOf(name), content)
  }

  #namesInUse(): ReturnType<SqlSchema['names']> {
    return (this.#names ??= this.schema.names())
  }

  async #create(store: string, formerTable: string | undefined): Promise<TableLayout> {
    const { tx } = this
    // Every existing name is avoided, so that the mirror never takes over another program's table.
    const { taken } = await this.#namesInUse()
    const table = formerTable ?? freeName(store, taken, this.prefix)
    // A table that has been renamed still has the key that it was made with.
    let key = `_pk_${table}`
    for (let number = 2; taken.includes(key); number++) key = `_pk${number}_${table}`
    taken.push(table)
    await tx.schema
      .createTable(table)
      .addColumn('_key', 'text')
      .addColumn('_exact_key', 'text')
      .addColumn('_value', 'text')
      .addColumn('_expires_at', 'double precision')
      .addColumn('_id', 'text')
      .addPrimaryKeyConstraint(key, ['_id'])
      .execute()
    return { table, columns: {} }
  }

  async #delete({ table }: TableLayout, keys: readonly Key[]): Promise<void> {
    for (let at = 0; at < keys.length; at += ROWS_PER_STATEMENT) {
      const ids = keys.slice(at, at + ROWS_PER_STATEMENT).map(rowIdOf)
      await this.tx.deleteFrom(table).where('_id', 'in', ids).execute()
      if (isTurnDue()) await nextTurn()
    }
  }

  async #rowOf(layout: TableLayout, { key, value, expiresAt, storeVersion }: MirrorRecord): Promise<Row> {
    const { table, columns } = layout
    // No prototype, since Kysely looks up every column in every row, and one may be called `constructor`.
    const row: Record<string, Cell | Literal> = Object.assign(Object.create(null) as Row, {
      _id: rowIdOf(key),
      _key: typeof key === 'string' ? asText(key) : print(key),
      _exact_key: print(key),
      _value: print(value),
      _expires_at: expiresAt ?? null,
    })
    if (storeVersion !== undefined) {
      if (!layout.hasVersions)
        await this.tx.schema.alterTable(table).addColumn('_store_version', 'integer').execute()
      layout.hasVersions = true
      row._store_version = storeVersion
    }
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
