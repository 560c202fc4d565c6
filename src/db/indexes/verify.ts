// Checks indexes against what their records give now. The core can neither decode a value nor run a function.
import { hasCustomCodec } from '../../encoding/codec/index.js'
import { readKey } from '../../encoding/key/index.js'
import type { StoredIndex, StoredStore } from '../../native/catalog-entry.js'
import { writeStoreId } from '../../native/ops.js'
import { asCopy, scratch } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import type { Connection } from '../session/connection.js'
import { readCatalog } from '../store/read-catalog.js'
import { Scope } from '../store/scope.js'
import { Table } from '../store/table.js'
import type { StoreOptions } from '../store/types.js'
import { openSnapshot } from '../transaction/snapshot.js'
import { END, visitBatch } from './batches.js'
import { type Extractor, NO_VALUES } from './indexer.js'
import { isUnindexable } from './pending.js'

/** One problem for each computed, folded or compound `multi` index that does not hold what this handle works out. */
export async function verifyIndexValues(connection: Connection): Promise<string[]> {
  const problems: string[] = []
  const { session, close } = await openSnapshot(connection)
  try {
    for (const store of await readCatalog(session)) {
      const table = store.indexes.some(isChecked) && tableOf(connection, store)
      if (!table || (store.versions?.current ?? 1) > table.version) continue
      for (const index of table.adopt(store).indexes.filter((it) => isChecked(it) && !it.foreign)) {
        const extract = table.indexer.extractorOf(index)
        const problem = extract && (await firstDifference(new Scope(table, session), index, extract))
        if (!problem) continue
        const name = `index ${JSON.stringify(index.name)} of ${JSON.stringify(store.name)}`
        const source = index.on ? 'its fields give' : 'its function gives'
        problems.push(`${name} does not hold what ${source} (${problem}); raise its version to rebuild it`)
      }
    }
  } finally {
    close()
  }
  return problems
}

function isChecked({ name, on, fold, multi, buildFrom }: StoredIndex): boolean {
  return (!on || fold !== undefined || (multi && on.length > 1)) && !buildFrom && !name.startsWith('$')
}

/** A table that decodes the store's values, if this handle can. */
function tableOf(connection: Connection, store: StoredStore): Table | undefined {
  const { name, kind, codec } = store
  const opened = connection.tables.get(Table.keyOf(store))
  if (hasCustomCodec(store)) return opened?.hasTrueCodec ? opened : undefined
  return opened ?? new Table(connection, { name, kind, codec }, { codec } as StoreOptions<unknown>)
}

async function firstDifference(
  scope: Scope,
  index: StoredIndex,
  extract: Extractor,
): Promise<string | undefined> {
  const { table } = scope
  for (let start: Buffer = Buffer.of(); start !== END;) {
    const records: { key: Buffer; values: Buffer }[] = []
    const batch = await visitBatch(
      scope,
      { start, end: END },
      {
        extract,
        visit: (key, values) => records.push({ key, values }),
        // A value that does not decode says nothing about the index.
        onFailure: (error, key) => {
          if (isUnindexable(error)) records.push({ key, values: NO_VALUES })
        },
      },
    )
    const differing = await firstUnindexed(scope, index.number, records)
    if (differing) return `as for ${table.show(readKey(differing, 0, differing.length))}`
    start = batch.next
  }
  return undefined
}

/** The key of the first of `records` for which the index of this number does not hold exactly its `values`. */
export async function firstUnindexed(
  { session, table }: Scope,
  index: number,
  records: { key: Buffer; values: Buffer }[],
): Promise<Buffer | undefined> {
  const message = writeStoreId(scratch.begin(Request.CheckIndex, Mode.HereIfQuick, session.handle), table.id)
  message.u32(index)
  for (const { key, values } of records) message.bytes(key).bytes(values)
  return records[(await session.request(message, asCopy)).indexOf(0)]?.key
}
