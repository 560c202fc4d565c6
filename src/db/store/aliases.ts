// Lets the tables of one store share their call order, triggers and index functions, whichever of its names they have.
//
// A name may pass from one store to another, so a store is known here by its origin, which no rename changes.
import type { Definition, StoredStore } from '../../native/catalog-entry.js'
import type { Connection } from '../session/connection.js'
import { TransactionSession } from '../transaction/session.js'
import { TriggerList, type Triggers } from '../triggers/registry.js'
import { readCatalog } from './read-catalog.js'
import type { Scope } from './scope.js'
import { Table } from './table.js'

/** For each name that has been opened, the origin of the store that it stood for then. */
const origins = new WeakMap<Triggers, string>()
/** By origin, the triggers of the stores that have had another name, or whose name has had another store. */
const lists = new WeakMap<Connection, Map<string, TriggerList>>()

const originOf = (stored: StoredStore): string => stored.origin ?? stored.name

/** To be called when a table has been opened. */
export async function joinOtherNames({ session, table }: Scope, stored: StoredStore): Promise<void> {
  const { connection } = session
  const known = origins.get(table.triggers)
  if (known === originOf(stored)) return shareFunctions(connection, table, stored)
  if (known === undefined || !(session instanceof TransactionSession)) {
    const isLeft =
      known !== undefined && (await readCatalog(session)).some((each) => originOf(each) === known)
    return join(connection, table, stored, isLeft)
  }
  // The name is in use outside the transaction, for which nothing changes unless that commits.
  session.afterCommit(async () => {
    try {
      const all = await readCatalog(connection)
      const now = all.find(({ name, aliases }) => name === table.name || aliases?.includes(table.name))
      const isLeft = all.some((each) => originOf(each) === known)
      if (now) join(connection, table, now, isLeft)
    } catch (error) {
      if (!connection.closing) connection.report(error)
    }
  })
}

/** `isLeft` says that the name's earlier store lives on under another, and so keeps the triggers. */
function join(connection: Connection, table: Table, stored: StoredStore, isLeft: boolean): void {
  const { triggers, definition } = table
  const [before, origin] = [origins.get(triggers) ?? table.name, originOf(stored)]
  origins.set(triggers, origin)
  connection.order.setOrigin([table.name, stored.name, ...(stored.aliases ?? [])], origin)
  if (before !== origin) {
    const byOrigin = lists.get(connection) ?? new Map<string, TriggerList>()
    const keyOf = (name: string): string => Table.keyOf({ ...definition, name })
    if (isLeft) byOrigin.set(keyOf(before), triggers.list)
    else if (before !== table.name) byOrigin.delete(keyOf(before))
    const first = connection.tables.get(keyOf(origin))?.triggers
    const list = first && origins.get(first) === origin ? first.list : byOrigin.get(keyOf(origin))
    triggers.moveTo(list ?? new TriggerList(), !isLeft)
    lists.set(connection, byOrigin.set(keyOf(origin), triggers.list))
  } else {
    // Another of the store's names may have been opened first.
    const list = lists.get(connection)?.get(Table.keyOf(definition))
    if (list) triggers.moveTo(list, true)
  }
  shareFunctions(connection, table, stored)
}

/** Gives each name the functions of computed indexes that only another name has declared. */
export function shareFunctions(connection: Connection, table: Table, stored: StoredStore): void {
  if (stored.origin === undefined) return
  for (const { triggers, indexer } of connection.tables.values()) {
    if (triggers === table.triggers || triggers.list !== table.triggers.list) continue
    indexer.functions.learnFrom(table.indexer.functions)
    table.indexer.functions.learnFrom(indexer.functions)
  }
}

/** A table with its true codec, of the store that has this name among its names. */
export function openedUnder(connection: Connection, { name, kind, codec }: Definition): Table | undefined {
  const origin = connection.order.origins?.get(name) ?? name
  return [...connection.tables.values()].find(
    ({ hasTrueCodec, definition, triggers }) =>
      hasTrueCodec &&
      definition.kind === kind &&
      definition.codec === codec &&
      origins.get(triggers) === origin,
  )
}
