// Brings a store's indexes in line with those that `db.store` was given.
//
// An index is entered in the catalog first, so every later write brings its own entries. The records
// from before are then entered batch by batch, each batch committed together with how far it came.
import { CairnError } from '../errors.js'
import { encodeKey } from '../key/index.js'
import { Bytes, Message } from '../native/message.js'
import { asNothing } from '../native/port.js'
import * as ops from '../ops.js'
import { planScan, Shape } from '../scan/plan.js'
import { after, Rows } from '../scan/rows.js'
import type { Scope } from '../store/scope.js'
import type { Entry } from '../store/types.js'
import type { StoredIndex, StoredStore } from '../stored.js'
import { type IndexDefinition, isSameIndex } from './declared.js'
import { type Extractor, packValues } from './indexer.js'
import type { IndexProgress } from './types.js'

const BATCH_ROWS = 1024
/** The writer holds a batch's records in memory. */
const BATCH_BYTES = 8 << 20
/** The records themselves rule the index out, so a later attempt would fail too. */
const HOPELESS = new Set(['UNIQUE_VIOLATION', 'INVALID_VALUE', 'KEY_TOO_LARGE', 'DECODE_FAILED'])

type OnProgress = ((progress: IndexProgress) => void) | undefined

export async function ensureIndexes(scope: Scope, store: StoredStore, onProgress: OnProgress): Promise<void> {
  const { session, table } = scope
  const storedAs = (name: string): StoredIndex | undefined =>
    store.indexes.find((index) => index.name === name)
  const definitions = table.indexer.declared.map(({ definition }) => definition)
  const isNewer = ({ name, version }: IndexDefinition): boolean => version > (storedAs(name)?.version ?? -1)
  // Those that can only be a mismatch go first, so that nothing has changed when one is refused.
  for (const definition of definitions.toSorted((a, b) => Number(isNewer(a)) - Number(isNewer(b)))) {
    const stored = storedAs(definition.name)
    if (stored && isSameIndex(stored, definition)) continue
    await session.write(ops.alter(session.beginWrite(), table.id, { defineIndex: definition }), asNothing)
    store = await table.refresh(session)
    await finish(scope, storedAs(definition.name), onProgress)
    store = await table.refresh(session)
  }
  for (const { name } of definitions) await finish(scope, storedAs(name), onProgress)
}

async function finish(scope: Scope, index: StoredIndex | undefined, onProgress: OnProgress): Promise<void> {
  const { session, table } = scope
  const extract = index?.buildFrom && table.indexer.extractorOf(index)
  if (!extract) return
  try {
    await build(scope, index, extract, onProgress)
  } catch (error) {
    if (!(error instanceof CairnError && HOPELESS.has(error.code))) throw error
    await session.write(ops.alter(session.beginWrite(), table.id, { dropIndex: index.name }), asNothing)
    throw error
  }
}

async function build(
  scope: Scope,
  index: StoredIndex,
  extract: Extractor,
  onProgress: OnProgress,
): Promise<void> {
  const { session, table } = scope
  const whole = planScan(scope, 'records', Shape.Entry, { limit: BATCH_ROWS })
  const message = new Message(new Bytes(Buffer.allocUnsafeSlow(256 << 10)))
  let from: Buffer | undefined = Buffer.from(index.buildFrom ?? [])
  const total = onProgress ? await scope.count(undefined) : 0
  let done = onProgress && from.length > 0 ? await scope.countSpan({ start: whole.start, end: from }) : 0
  while (from) {
    // A snapshot for each batch, since one for the whole build would keep all the space that it frees.
    const rows: Rows<Entry<unknown>> = new Rows({ ...whole, start: from })
    let count = 0
    session.beginWrite(message)
    try {
      while (rows.bytesTaken < BATCH_BYTES && (await rows.advance())) {
        const raw = rows.peekRaw()
        const { key, value } = rows.take()
        const encoded = encodeKey(key)
        const values = naming(scope, key, () => extract(value, () => encoded))
        ops.backfill(message, table.id, encoded, raw, index.number, packValues([values]))
        from = after(encoded)
        count++
      }
    } finally {
      rows.close()
    }
    if (count < BATCH_ROWS && rows.bytesTaken < BATCH_BYTES) from = undefined
    ops.alter(message, table.id, { advanceBuild: { index: index.number, from: from ? [...from] : null } })
    session.checkOpen()
    await session.write(message, asNothing)
    done += count
    // Records come and go meanwhile, so the total is only an estimate until the end.
    onProgress?.({ index: index.name, done, total: from ? Math.max(total, done) : done })
  }
}

/** Adds the record to an error, since the caller of a build cannot know which one it was. */
function naming<T>({ table }: Scope, key: unknown, work: () => T): T {
  try {
    return work()
  } catch (error) {
    if (!(error instanceof CairnError)) throw error
    throw new CairnError(error.code, `${table.show(key)} cannot be indexed: ${error.message}`, {
      cause: error.cause,
    })
  }
}
