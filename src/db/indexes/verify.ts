// Checks computed indexes against their functions, which the core cannot run.
import { hasCustomCodec } from '../../encoding/codec/index.js'
import { readKey } from '../../encoding/key/index.js'
import type { StoredIndex } from '../../native/catalog-entry.js'
import { writeStoreId } from '../../native/ops.js'
import { asCopy, scratch } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import { hasCode, messageOf } from '../../util/errors.js'
import type { Connection } from '../session/connection.js'
import { Scope } from '../store/scope.js'
import { openSnapshot } from '../transaction/snapshot.js'
import { END, visitBatch } from './batches.js'
import type { Extractor } from './indexer.js'

/** One problem for each index that does not hold what this handle's function gives. */
export async function verifyComputedIndexes(connection: Connection): Promise<string[]> {
  const tables = [...connection.tables.values()].filter(
    (table) => !table.indexer.functions.isEmpty && (table.hasTrueCodec || !hasCustomCodec(table.definition)),
  )
  if (tables.length === 0) return []
  const problems: string[] = []
  const { session, close } = await openSnapshot(connection)
  try {
    for (const table of tables) {
      // The name may have been given to something else since.
      const stored = await (async () => table.find(session))().catch((error: unknown) => {
        if (!hasCode(error, 'CODEC_MISMATCH', 'STORE_EXISTS', 'RELATION_MISMATCH')) throw error
      })
      for (const index of stored?.indexes ?? []) {
        const extract =
          !index.on && !index.buildFrom && !index.name.startsWith('$') && table.indexer.extractorOf(index)
        const problem = extract && (await firstDifference(new Scope(table, session), index, extract))
        if (!problem) continue
        const name = `index ${JSON.stringify(index.name)} of ${JSON.stringify(table.name)}`
        problems.push(
          `${name} does not hold what its function gives (${problem}); raise its version to rebuild it`,
        )
      }
    }
  } finally {
    close()
  }
  return problems
}

async function firstDifference(
  scope: Scope,
  index: StoredIndex,
  extract: Extractor,
): Promise<string | undefined> {
  const { session, table } = scope
  for (let start: Buffer = Buffer.of(); start !== END;) {
    const records: { key: Buffer; values: Buffer }[] = []
    let failure: string | undefined
    const batch = await visitBatch(
      scope,
      { start, end: END },
      {
        extract,
        visit: (key, values) => records.push({ key, values }),
        // A value that does not decode says nothing about the function.
        onFailure: (error) => (failure ??= hasCode(error, 'DECODE_FAILED') ? undefined : messageOf(error)),
      },
    )
    if (failure !== undefined) return failure
    const message = writeStoreId(
      scratch.begin(Request.CheckIndex, Mode.HereIfQuick, session.handle),
      table.id,
    )
    message.u32(index.number)
    for (const { key, values } of records) message.bytes(key).bytes(values)
    const differing = records[(await session.request(message, asCopy)).indexOf(0)]?.key
    if (differing) return `as for ${table.show(readKey(differing, 0, differing.length))}`
    start = batch.next
  }
  return undefined
}
