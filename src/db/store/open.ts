// Checks the options of `store`, `counters` and `edges`, and finds or creates what they name.
import { codecName, hasCustomCodec } from '../../encoding/codec/index.js'
import { fieldsRule } from '../../encoding/key/fields.js'
import type { KeyPart } from '../../encoding/key/index.js'
import type { Definition, StoredEnd, StoredStore } from '../../native/catalog-entry.js'
import * as ops from '../../native/ops.js'
import { asNothing } from '../../native/port.js'
import { Presence } from '../../native/protocol.js'
import { CairnError, hasCode } from '../../util/errors.js'
import * as is from '../../util/options.js'
import { checkArgument, checkOptions, copyOptions, invalidOption, type Rules } from '../../util/options.js'
import { ensureIndexes } from '../indexes/build.js'
import { repairAtOpen } from '../indexes/repair.js'
import type { Session } from '../session/session.js'
import { admit, moveIfNeeded } from '../versions/move.js'
import { versionRules } from '../versions/steps.js'
import { joinOtherNames, shareFunctions } from './aliases.js'
import { checkDroppedIndexes, checkDroppedStore } from './drops.js'
import { readCatalog } from './read-catalog.js'
import { schemaRule } from './schema.js'
import { Scope } from './scope.js'
import { Store } from './store.js'
import { Table } from './table.js'
import type { StoreOptions } from './types.js'

/** Any store, or an `under` view of one, as an end of a relation. */
export interface RelationEnd {
  /** Of the store. */
  readonly name: string
  /** The parts that `under` has put before its keys. */
  readonly prefix: KeyPart[]
}

/** Options of `db.edges`. `from`, `to` and `twoWay` are remembered; giving others later is `RELATION_MISMATCH`. */
export interface EdgeOptions<Payload> extends Omit<StoreOptions<Payload>, 'key' | 'cache'> {
  /** The store that edges start in. An edge needs its record there, and goes when that goes. */
  from?: RelationEnd
  /** Likewise, the store that they lead to. */
  to?: RelationEnd
  /** Says that each edge is written in both directions. The store itself only remembers it. */
  twoWay?: boolean
}

const commonRules: Rules<Omit<StoreOptions<unknown>, 'key' | 'cache'>> = {
  codec: is.anything,
  compression: is.boolean,
  schema: schemaRule,
  ...versionRules,
  ttl: is.duration,
  indexes: is.object,
  onProgress: is.callable,
  mustExist: is.boolean,
  mustNotExist: is.boolean,
}
const storeRules: Rules<StoreOptions<unknown>> = {
  key: is.rule(
    `a field name, ${fieldsRule.wants}, or a function`,
    (key) => (typeof key === 'string' && key !== '') || fieldsRule.accepts(key) || typeof key === 'function',
  ),
  cache: is.object,
  ...commonRules,
}
const endRule = is.rule('a store', (end) => Store.scopeOf(end)?.table.definition.kind === 'store')
const edgeRules: Rules<EdgeOptions<unknown>> = {
  from: endRule,
  to: endRule,
  twoWay: is.boolean,
  ...commonRules,
}

export function openStore(session: Session, name: string, given: unknown): Promise<Scope> {
  checkOptions('store', given, storeRules)
  const options = copyOptions(given as StoreOptions<unknown>, storeRules)
  if (options.cache) {
    checkOptions<{ maxEntries: number }>("a store's cache", options.cache, { maxEntries: is.positive })
    checkArgument("the maxEntries of a store's cache", options.cache.maxEntries, is.positive)
  }
  return open(session, { name, kind: 'store', codec: codecName(options.codec) }, options)
}

export function openCounters(session: Session, name: string): Promise<Scope> {
  return open(session, { name, kind: 'counters', codec: 'float64' }, {})
}

export function openEdges(session: Session, name: string, given: unknown): Promise<Scope> {
  checkOptions('edges', given, edgeRules)
  const options = copyOptions(given as EdgeOptions<unknown>, edgeRules)
  const [from, to] = [options.from, options.to].map((end) => endOf(session, Store.scopeOf(end)))
  return open(
    session,
    { name, kind: 'relation', codec: codecName(options.codec), from, to, twoWay: options.twoWay },
    options,
  )
}

function endOf({ connection }: Session, end: Scope | undefined): StoredEnd | undefined {
  if (end && end.session.connection !== connection) {
    throw invalidOption(
      `${JSON.stringify(end.table.name)} belongs to another database handle; open it on this one`,
    )
  }
  return end && { store: end.table.name, prefix: [...end.prefix] }
}

async function open(
  session: Session,
  definition: Definition,
  options: StoreOptions<unknown>,
): Promise<Scope> {
  const { mustExist, mustNotExist, compression, onProgress } = options
  if (mustExist && mustNotExist) throw invalidOption('mustExist and mustNotExist cannot both hold; pass one')
  const presence = mustExist ? Presence.Required : mustNotExist ? Presence.Forbidden : Presence.Any
  let scope = new Scope(new Table(session.connection, definition, options), session)
  // No record has the empty key, so this waits for other opens and for drops, but not for updates.
  const stored = await session.order.run(definition.name, [''], () =>
    findOrCreate(scope, presence, compression).catch(async (error: unknown) => {
      const remembered =
        hasCode(error, 'CODEC_MISMATCH') && (await withStoredCodec(session, definition, options))
      if (!remembered) throw error
      return findOrCreate((scope = new Scope(remembered, session)), presence, compression)
    }),
  )
  const { table } = scope
  const warnOfIndexes = checkDroppedIndexes(scope, stored)
  // The ends have been checked, and may be renamed from now on.
  table.definition.from = table.definition.to = undefined
  await joinOtherNames(scope, stored)
  // A transaction may open a store with a stand-in for its codec, only to delete from it.
  const { tables } = session.connection
  const tableKey = Table.keyOf(table.definition)
  const earlier = tables.get(tableKey)
  if (session === session.connection) {
    table.hasTrueCodec = true
    // The change feed reads through this table, in the shape that the program works with.
    if (!table.steps.isAny || !earlier?.hasTrueCodec) tables.set(tableKey, table)
  }
  const forgetFunctions = table.indexer.functions.add(table.indexer.declared)
  try {
    await ensureIndexes(scope, await admit(scope, stored), onProgress)
    await moveIfNeeded(scope, stored)
  } catch (error) {
    if (earlier?.hasTrueCodec && tables.get(tableKey) === table) tables.set(tableKey, earlier)
    forgetFunctions()
    throw error
  }
  table.indexer.functions.noteOpen(table.indexer.declared)
  shareFunctions(session.connection, table, stored)
  warnOfIndexes()
  await repairAtOpen(scope)
  return scope
}

/** For an open that names no codec. A custom one is known only once this handle has been given it. */
async function withStoredCodec(
  session: Session,
  wanted: Definition,
  options: StoreOptions<unknown>,
): Promise<Table | undefined> {
  const { connection } = session
  const stored =
    options.codec === undefined &&
    (await readCatalog(session)).find(
      ({ name, aliases }) => name === wanted.name || aliases?.includes(wanted.name),
    )
  if (!stored) return undefined
  const definition = { ...wanted, codec: stored.codec }
  const opened = [wanted.name, stored.name, ...(stored.aliases ?? [])]
    .map((name) => connection.tables.get(Table.keyOf({ ...definition, name })))
    .find((table) => table?.hasTrueCodec)
  const codec = hasCustomCodec(definition) ? opened?.codec : stored.codec
  return codec ? new Table(connection, definition, { ...options, codec } as StoreOptions<unknown>) : undefined
}

/** Opening a store as it is writes nothing, so it works on a read-only handle and on a full disk. */
async function findOrCreate(
  scope: Scope,
  presence: Presence,
  compression: boolean | undefined,
): Promise<StoredStore> {
  const { session, table } = scope
  const { connection } = session
  // An earlier `dropStore` must be seen.
  if (session === connection) await connection.pendingWrites()
  const stored = await table.find(session)
  if (stored && presence !== Presence.Forbidden) {
    // Whoever cannot write has no use for the setting, and reads every record either way.
    const isAsWanted = compression === undefined || compression === (stored.compression?.on ?? false)
    if (isAsWanted || session.readOnly) return stored
    await session.write(ops.alter(session.beginWrite(), table.id, { setCompression: compression }), asNothing)
    return table.refresh(session)
  }
  if (!stored && (presence === Presence.Required || connection.readOnly)) {
    const remedy = connection.readOnly
      ? 'a read-only handle cannot create it'
      : 'leave out mustExist to create it'
    throw new CairnError(
      'STORE_NOT_FOUND',
      `there is no store named ${JSON.stringify(table.name)}; ${remedy}`,
      { store: table.name },
    )
  }
  const warn = await checkDroppedStore(scope)
  const message = ops.create(session.beginWrite(), table.definition, presence)
  if (compression !== undefined) ops.alter(message, table.id, { setCompression: compression })
  const { isAny, oldestWritten } = table.steps
  if (!isAny && oldestWritten > 1) ops.alter(message, table.id, { moveToVersion: oldestWritten })
  for (const { definition } of table.indexer.declared)
    ops.alter(message, table.id, { defineIndex: definition })
  await session.write(message, asNothing)
  warn()
  return table.refresh(session)
}
