import {
  CairnError,
  type Database,
  decodeKey,
  type Description,
  type Store,
  type Transaction,
} from '../../db/index.js'
import { hasCustomCodec } from '../../encoding/codec/index.js'
import { hasCode } from '../../util/errors.js'
import { codecOf, openStore } from '../shared/open-described.js'
import { inBatches } from '../shared/streams.js'
import { checkArguments, joinFamily, loadCheckpoint } from './checkpoint.js'
import type { Backend, MirrorRecord } from './types.js'
import { BATCH_BYTES, estimateBytes } from './size.js'

const RECORDS_PER_COMMIT = 2000

/**
 * Loads everything that `backend` holds, and gives the number of records. A backend that has never been written to
 * gives 0. Call it before opening the stores: one that already has records is `STORE_EXISTS`. If it fails, it takes
 * back what it had loaded. Afterwards the database may be mirrored to the backend.
 */
export async function restoreFrom(db: Database, backend: Backend): Promise<number> {
  checkArguments('restoreFrom', db, backend)
  const checkpoint = await loadCheckpoint(backend)
  if (!checkpoint) return 0
  if (!checkpoint.position) {
    const message = 'the backend holds a copy that was not finished; mirror the database to it again'
    throw new CairnError('MIRROR_INCOMPLETE', message)
  }
  const existing = new Map((await db.stats()).stores.map(({ name, records }) => [name, records]))
  const taken = checkpoint.stores.find(({ name }) => existing.get(name))
  if (taken) {
    const remedy = 'restore into an empty database, or drop that first'
    throw new CairnError('STORE_EXISTS', `${JSON.stringify(taken.name)} already has records; ${remedy}`, {
      store: taken.name,
    })
  }

  // An edge needs the records at its ends.
  const stores = checkpoint.stores.toSorted(
    (a, b) => Number(a.kind === 'relation') - Number(b.kind === 'relation'),
  )
  const begun: Description[] = []
  let count = 0
  try {
    for (const store of stores) {
      await db.transaction((tx) => create(tx, store, stores))
      begun.push(store)
      for await (const chunk of inBatches(
        backend.read(store.name),
        estimateBytes,
        RECORDS_PER_COMMIT,
        BATCH_BYTES,
      ))
        count += await commit(db, store, chunk)
    }
    const now = await loadCheckpoint(backend)
    if (now?.life !== checkpoint.life || now.position !== checkpoint.position)
      throw new CairnError(
        'BUSY',
        'the backend changed while it was read; close its mirror and restore again',
      )
    await db.transaction((tx) => addAliases(tx, stores))
    await joinFamily(db, checkpoint.family)
    return count
  } catch (error) {
    // The first error is the useful one. If the database itself has failed, the rollback fails too.
    await db.transaction((tx) => rollBack(tx, begun, existing)).catch(() => {})
    throw error
  }
}

/** Only a rename makes an alias, so each store passes through its former names. */
async function addAliases(tx: Transaction, stores: Description[]): Promise<void> {
  for (const { name, aliases = [] } of stores) {
    for (const alias of aliases) {
      await tx.renameStore(name, alias)
      await tx.renameStore(alias, name)
    }
  }
}

async function rollBack(
  tx: Transaction,
  stores: Description[],
  existing: Map<string, number>,
): Promise<void> {
  for (const store of stores.toReversed()) {
    await tx.dropStore(store.name)
    if (existing.has(store.name)) await create(tx, store, stores)
  }
}

async function create(tx: Transaction, store: Description, all: Description[]): Promise<void> {
  const { name, kind, twoWay, version: storeVersion = 1 } = store
  if (kind === 'counters') return void (await tx.counters(name))
  const catalog = await tx.describe()
  const isAhead = catalog.some((each) => each.name === name && (each.version ?? 1) > storeVersion)
  const hasOneShape = !isAhead && store.oldestVersion === undefined
  // An index that needs a function, a custom codec or an upgrade is built when the program next declares it.
  const indexes = Object.fromEntries(
    store.indexes.flatMap(
      ({ name: index, on, unique, multi, multiPart, fold, version, ready, storeVersion: shape = 1 }) =>
        on && ready && hasOneShape && shape === storeVersion && !hasCustomCodec(store)
          ? [[index, { on, unique, multi: multiPart ?? multi, fold, version }]]
          : [],
    ),
  )
  const options = {
    codec: codecOf(store),
    compression: store.compression,
    indexes,
    version: isAhead ? ('any' as const) : storeVersion,
  }
  if (kind === 'store') return void (await tx.store(name, options))

  const present = new Set(catalog.map((each) => each.name))
  const [from, to] = await endsOf(tx, store, all)
  await tx.edges(name, { ...options, from, to, twoWay })
  // A relation still names an end that has been dropped.
  for (const end of [from, to]) if (end && !present.has(end.name)) await tx.dropStore(end.name)
}

async function endsOf(
  tx: Transaction,
  { from, to }: Description,
  all: Description[],
): Promise<(Store | undefined)[]> {
  const ends = []
  for (const end of [from, to]) {
    const described = all.find(({ name }) => name === end?.store)
    const store =
      end && (await tx.store(end.store, { codec: described && codecOf(described), version: 'any' }))
    ends.push(end?.prefix.length ? store?.under(...end.prefix) : store)
  }
  return ends
}

async function commit(db: Database, store: Description, chunk: MirrorRecord[]): Promise<number> {
  // An end can expire between the check and the commit. The next attempt leaves its edges out.
  for (let attempt = 0; ; attempt++) {
    try {
      return await db.transaction((tx) => write(tx, store, chunk))
    } catch (error) {
      if (!hasCode(error, 'NOT_FOUND') || attempt === chunk.length) throw error
    }
  }
}

async function write(tx: Transaction, store: Description, chunk: MirrorRecord[]): Promise<number> {
  const now = Date.now()
  let records = chunk.filter(({ expiresAt }) => expiresAt === undefined || expiresAt > now)
  if (store.kind === 'counters') {
    const counters = await tx.counters(store.name)
    await Promise.all(
      records.map(({ key, value, expiresAt }) => counters.add(key, value as number, { expiresAt })),
    )
    return records.length
  }
  if (store.kind === 'relation') records = await withEnds(tx, store, records)
  const table = await openStore(tx, store)
  // Once every record has one version, it does not matter whether the backend has kept that.
  const oldest = store.oldestVersion ?? store.version ?? 1
  await Promise.all(
    records.map(({ key, value, expiresAt, storeVersion = oldest }) =>
      table.put(key, value, { expiresAt, storeVersion }),
    ),
  )
  return records.length
}

/** Leaves out the edges of records that have expired since they were mirrored. */
async function withEnds(
  tx: Transaction,
  relation: Description,
  edges: MirrorRecord[],
): Promise<MirrorRecord[]> {
  const ends = await endsOf(tx, relation, await tx.describe())
  const present = await Promise.all(
    edges.map(({ key }) =>
      Promise.all(ends.map((end, side) => end?.has(decodeKey((key as Uint8Array[])[side])) ?? true)),
    ),
  )
  return edges.filter((_, at) => present[at].every(Boolean))
}
