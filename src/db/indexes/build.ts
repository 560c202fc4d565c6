// Brings a store's indexes in line with those that `db.store` was given.
//
// The new indexes enter the catalog first, so every later write brings its entries or marks its record as
// pending. The older records are entered batch by batch, then the pending ones, and one commit makes all the
// new indexes answer. Until then, those that they replace go on as before.
import type { IndexDefinition, StoredIndex, StoredStore } from '../../native/catalog-entry.js'
import { Bytes, Message } from '../../native/message.js'
import * as ops from '../../native/ops.js'
import { asBoolean, asNothing } from '../../native/port.js'
import { LookupSource } from '../../native/protocol.js'
import { CairnError, hasCode } from '../../util/errors.js'
import { declaredName } from '../store/description.js'
import { checkDroppedIndexes } from '../store/drops.js'
import type { Scope } from '../store/scope.js'
import { addressWith } from './address.js'
import { END, visitBatch, type Visitor } from './batches.js'
import { standsFor } from './declared.js'
import { NO_VALUES } from './indexer.js'
import { isUnindexable, pendingRows } from './pending.js'
import type { IndexProgress } from './types.js'

/** The rows of an index that name its pending records. */
const PENDING_ROWS: ops.Span = pendingRows({ start: Buffer.of(), end: END })
/** Another builder may finish or abandon the same index, and this one then looks again at what there is to do. */
const MAX_ATTEMPTS = 4
/** An open waits for the upgrade of an index up to this size. A larger one goes on in the background. */
const QUICK_RECORDS = 10_000

type OnProgress = ((progress: IndexProgress) => void) | undefined

export async function ensureIndexes(scope: Scope, store: StoredStore, onProgress: OnProgress): Promise<void> {
  const { session, table } = scope
  const declared = table.indexer.declared.map(({ definition }) => definition)
  const answering = (wanted: IndexDefinition): StoredIndex | undefined =>
    store.indexes.find((index) => standsFor(index, wanted) && !index.buildFrom)
  // Lookups can do without an older version that is gone, so a handle that cannot build it still opens.
  const isOptional = ({ name, version }: IndexDefinition): boolean =>
    session.readOnly &&
    store.indexes.some((index) => index.name === name && (index.version > version || index.foreign))
  const outdated = declared.filter(
    (wanted) => wanted.allFields && answering(wanted)?.name === wanted.name && !answering(wanted)?.allFields,
  )
  await createIndexes(
    scope,
    declared.filter((wanted) => !answering(wanted) && !isOptional(wanted)),
    onProgress,
  )
  if (outdated.length === 0 || session !== session.connection || session.connection.readOnly) return
  const isQuick = (await scope.count(undefined)) <= QUICK_RECORDS
  const upgraded = upgradeIndexes(scope, outdated)
  if (isQuick) await upgraded
}

/** For indexes made without `allFields`. The program works with them as they are, so a failure is only reported. */
async function upgradeIndexes(scope: Scope, outdated: IndexDefinition[]): Promise<void> {
  const { connection } = scope.session
  for (const wanted of outdated) {
    await createIndexes(scope, [wanted], undefined).catch((error: unknown) => {
      if (!connection.closing) connection.report(error)
    })
  }
}

/** Builds or renews a kept version. It does not try again, which would bring back an index that was dropped meanwhile. */
export async function keepVersion(scope: Scope, wanted: IndexDefinition): Promise<void> {
  await build(scope, await define(scope, [wanted]), undefined)
}

async function createIndexes(scope: Scope, wanted: IndexDefinition[], onProgress: OnProgress): Promise<void> {
  for (let attempt = 1; wanted.length > 0; attempt++) {
    try {
      // The last attempt may have failed because another handle dropped the index.
      const warn = attempt > 1 && checkDroppedIndexes(scope, await scope.table.refresh(scope.session))
      await build(scope, await define(scope, wanted), onProgress)
      if (warn) warn()
      return
    } catch (error) {
      if (!hasCode(error, 'INDEX_NOT_FOUND') || attempt === MAX_ATTEMPTS) throw error
    }
  }
}

/** Enters all of them in the catalog or none, and gives those that have yet to be built. */
async function define({ session, table }: Scope, wanted: IndexDefinition[]): Promise<StoredIndex[]> {
  const message = session.beginWrite()
  for (const definition of wanted) ops.alter(message, table.id, { defineIndex: definition })
  await session.write(message, asNothing)
  const { indexes } = await table.refresh(session)
  return wanted.flatMap((definition) => {
    const { name } = definition
    const stored = indexes.filter((index) => standsFor(index, definition))
    if (stored.length > 0) return stored.filter((index) => index.buildFrom)
    // Another builder has abandoned it since the write.
    throw new CairnError(
      'INDEX_NOT_FOUND',
      `the index ${JSON.stringify(name)} was removed while it was being built; open the store again`,
      { store: table.name, index: name },
    )
  })
}

async function build(scope: Scope, indexes: StoredIndex[], onProgress: OnProgress): Promise<void> {
  const { session, table } = scope
  if (indexes.length === 0) return
  const builder = new Builder(scope)
  try {
    for (const index of indexes) await builder.enterRecords(index, onProgress)
    await builder.finish(indexes)
  } catch (error) {
    // Where the records rule an index out, a later attempt would fail too. Any other build can be resumed.
    if (
      !hasCode(error, 'UNIQUE_VIOLATION', 'INVALID_VALUE', 'KEY_TOO_LARGE', 'DECODE_FAILED', 'UPGRADE_FAILED')
    )
      throw error
    const abandonBuilds = indexes.map(({ number }) => number)
    await session.write(ops.alter(session.beginWrite(), table.id, { abandonBuilds }), asNothing)
    throw error
  }
  await table.refresh(session)
}

class Builder {
  readonly #message = new Message(new Bytes(Buffer.allocUnsafeSlow(256 << 10)))
  #batches = 0

  constructor(readonly scope: Scope) {}

  /** Each batch is committed together with how far it came. */
  async enterRecords(index: StoredIndex, onProgress: OnProgress): Promise<void> {
    const { scope } = this
    let start: Buffer = Buffer.from(index.buildFrom ?? [])
    const total = onProgress ? await scope.count(undefined) : 0
    let done = onProgress && start.length > 0 ? await scope.countSpan({ start: Buffer.of(), end: start }) : 0
    while (start !== END) {
      const { count, next } = await this.#backfill(index, { start, end: END })
      await this.#send({ advanceBuild: { index: index.number, from: [...next] } })
      start = next
      done += count
      this.#batches++
      // Records come and go meanwhile, so the total is only an estimate until the end.
      onProgress?.({ index: declaredName(index), done, total: next === END ? done : Math.max(total, done) })
    }
  }

  /**
   * Enters the pending records. A `finishBuilds` that finds some in a unique index fails and holds back the puts that
   * would add more, so it is sent only once few are left, or when writers turn out to be as fast as the build.
   */
  async finish(indexes: StoredIndex[]): Promise<void> {
    const { session, table } = this.scope
    const finishBuilds = indexes.map(({ number }) => number)
    for (let round = 0; ; round++) {
      let hasMore = false
      for (const index of indexes) {
        const { count, next } = await this.#backfill(
          index,
          PENDING_ROWS,
          addressWith(index.name, LookupSource.Index),
        )
        if (count > 0) await this.#send()
        hasMore ||= next !== END
      }
      if (hasMore && round < this.#batches) continue
      if (await session.write(ops.alter(session.beginWrite(), table.id, { finishBuilds }), asBoolean)) return
    }
  }

  #backfill(index: StoredIndex, span: ops.Span, through?: Buffer): ReturnType<typeof visitBatch> {
    const { session, table } = this.scope
    const message = session.beginWrite(this.#message)
    const visit: Visitor['visit'] = (key, values, raw) =>
      ops.backfill(message, table.id, key, raw, index.number, values)
    return visitBatch(
      this.scope,
      span,
      {
        extract: table.indexer.extractorOf(index)!,
        visit,
        onFailure: (error, key, raw) => {
          // Records that newer code has written must not keep older code from starting.
          if (index.keptAt === undefined || !isUnindexable(error)) throw error
          visit(key, NO_VALUES, raw)
        },
      },
      through,
    )
  }

  #send(alteration?: ops.Alteration): Promise<void> {
    const { session, table } = this.scope
    if (alteration) ops.alter(this.#message, table.id, alteration)
    session.checkOpen()
    return session.write(this.#message, asNothing)
  }
}
