// Enters the records that other code has left pending in a store's indexes, and looks after older versions of them.
//
// Lookups are right without any of this. It keeps them fast, and lets code without the functions read the indexes.
import { hasCustomCodec } from '../../encoding/codec/index.js'
import type { StoredIndex } from '../../native/catalog-entry.js'
import { Bytes, Message } from '../../native/message.js'
import * as ops from '../../native/ops.js'
import { asNothing } from '../../native/port.js'
import { LookupSource } from '../../native/protocol.js'
import { hasCode, messageOf } from '../../util/errors.js'
import { idle } from '../../util/event-loop.js'
import { declaredName } from '../store/description.js'
import { withoutFence } from '../session/fence.js'
import { Scope } from '../store/scope.js'
import type { Table } from '../store/table.js'
import { addressWith } from './address.js'
import { END, visitBatch, type Visitor } from './batches.js'
import { keepVersion } from './build.js'
import type { IndexFunctions } from './functions.js'
import { NO_VALUES } from './indexer.js'
import { isUnindexable, pendingRows } from './pending.js'

/** How often a handle looks for pending records by itself. On a remote engine each look costs a round trip. */
const LOOK_EVERY_MS = 1000
const LOOK_REMOTE_EVERY_MS = 10_000
const DAY_MS = 86_400_000
/** Newer code drops an older version of an index that nobody has used for this long. */
const KEPT_MS = 7 * DAY_MS

/** One for each store and database handle, which share their `IndexFunctions`. */
const repairers = new WeakMap<IndexFunctions, Repairer>()

/** Has the handle look for pending records from now on, and with `now` begin at once. */
export function scheduleRepair(scope: Scope, now: boolean): void {
  const repairer = repairerOf(scope)
  if (now) repairer?.start()
}

/** For an open. The program works without it, so a failure is only reported. */
export async function repairAtOpen(scope: Scope): Promise<void> {
  const { session, table } = scope
  const { stored } = table.indexer.versions
  const needsRepairs = (index: StoredIndex): boolean =>
    index.keptAt !== undefined ||
    (!index.unique &&
      (index.mayHavePending || !index.on) &&
      !index.name.startsWith('$') &&
      !!table.indexer.extractorOf(index))
  if (session !== session.connection || table.indexer.declared.length === 0 || !stored.some(needsRepairs))
    return
  const repairer = repairerOf(scope)
  if (stored.some((index) => index.mayHavePending || index.keptAt !== undefined)) await repairer?.run()
}

function repairerOf({ table, session: { connection } }: Scope): Repairer | undefined {
  if (connection.readOnly || connection.closing) return undefined
  // A transaction may have opened the store with a stand-in for its codec.
  if (!table.hasTrueCodec && hasCustomCodec(table.definition)) return undefined
  let repairer = repairers.get(table.indexer.functions)
  if (!repairer) {
    repairers.set(table.indexer.functions, (repairer = new Repairer(new Scope(table, connection))))
    const ref = new WeakRef(repairer)
    outsideTransactions(repairer.scope, () => lookNowAndThen(ref, connection.isRemote))
  } else if (table.hasTrueCodec && !table.steps.isAny && table !== repairer.scope.table) {
    repairer.scope = new Scope(table, connection)
  }
  return repairer
}

/** Keeps neither the process nor the database handle alive. */
async function lookNowAndThen(repairer: WeakRef<Repairer>, isRemote: boolean): Promise<void> {
  do await idle(isRemote ? LOOK_REMOTE_EVERY_MS : LOOK_EVERY_MS)
  while (repairer.deref()?.look())
}

function outsideTransactions<T>({ session }: Scope, work: () => T): T {
  const { currentTransaction } = session.connection
  return withoutFence(() => (currentTransaction ? currentTransaction.run(undefined, work) : work()))
}

class Repairer {
  #running: Promise<void> | undefined
  /** The last commit when it last looked. */
  #seen = NaN
  #lastFailure: string | undefined

  constructor(public scope: Scope) {}

  /** Gives whether to look again later. */
  look(): boolean {
    const { connection } = this.scope.session
    if (connection.closing) return false
    const sequence = connection.sequence()
    if (sequence !== this.#seen) this.start()
    this.#seen = sequence
    return true
  }

  start(): void {
    this.#running ??= outsideTransactions(this.scope, () => this.#repair())
      .catch((error: unknown) => this.#report(error))
      .finally(() => (this.#running = undefined))
  }

  /** Resolves once the records that are pending now have been entered. */
  async run(): Promise<void> {
    await this.#running
    this.start()
    await this.#running
  }

  async #repair(): Promise<void> {
    const { session, table } = this.scope
    const { indexes = [], versions } = (await table.find(session)) ?? {}
    if (versions && versions.current > table.version) return
    let hasOtherWriters = false
    for (const index of indexes.filter(({ mayHavePending, buildFrom }) => mayHavePending && !buildFrom))
      hasOtherWriters = (await this.#enterPending(index)) || hasOtherWriters
    for (const name of new Set(indexes.map(declaredName))) {
      const chosen = table.indexer.versions.choose(indexes, name)
      const current = indexes.find((index) => index.name === name)
      if (!chosen || !current) continue
      if (chosen.version < current.version) await this.#keep(name, chosen)
      else if (!hasOtherWriters && declares(table, current)) await this.#dropUnused(name, indexes)
    }
  }

  /** Goes once through the pending records, so that it ends beside any writer. Gives whether there were some. */
  async #enterPending(index: StoredIndex): Promise<boolean> {
    const { session, table } = this.scope
    const extract = table.indexer.extractorOf(index)
    if (!extract) return false
    let [start, total]: [Buffer, number] = [Buffer.of(), 0]
    while (start !== END) {
      const message = session.beginWrite(new Message(new Bytes(Buffer.allocUnsafe(1024))))
      let entered = 0
      const visit: Visitor['visit'] = (key, values, raw) => {
        ops.backfill(message, table.id, key, raw, index.number, values)
        entered++
      }
      const { count, next } = await visitBatch(
        this.scope,
        pendingRows({ start, end: END }),
        {
          extract,
          visit,
          onFailure: (error, key, raw) => {
            this.#report(error)
            if (isUnindexable(error)) visit(key, NO_VALUES, raw)
          },
        },
        addressWith(index.name, LookupSource.Index),
      )
      session.checkOpen()
      if (entered > 0) await session.write(message, asNothing)
      ;[start, total] = [next, total + count]
    }
    return total > 0
  }

  /** Builds the older version that this handle means, if it is gone, or notes that it is still in use. */
  async #keep(name: string, { version, keptAt }: Pick<StoredIndex, 'version' | 'keptAt'>): Promise<void> {
    if (keptAt !== undefined && Date.now() - keptAt < DAY_MS) return
    const declared = this.scope.table.indexer.functions.declaredSince(0, name)
    const wanted = declared.find((definition) => definition.version === version)
    if (wanted) await keepVersion(this.scope, wanted)
  }

  async #dropUnused(name: string, indexes: readonly StoredIndex[]): Promise<void> {
    const { session, table } = this.scope
    for (const index of indexes) {
      if (declaredName(index) !== name || Date.now() - (index.keptAt ?? Infinity) < KEPT_MS) continue
      session.checkOpen()
      await session.write(ops.alter(session.beginWrite(), table.id, { dropIndex: index.name }), asNothing)
    }
  }

  /** A failure that comes again at each look is reported once. */
  #report(error: unknown): void {
    const { connection } = this.scope.session
    if (
      connection.closing ||
      hasCode(error, 'INDEX_NOT_FOUND', 'STORE_NOT_FOUND', 'CODEC_MISMATCH', 'STORE_EXISTS', 'STORE_UPGRADED')
    )
      return
    if (messageOf(error) !== this.#lastFailure) connection.report(error)
    this.#lastFailure = messageOf(error)
  }
}

function declares({ indexer }: Table, { name, version }: StoredIndex): boolean {
  return indexer.functions.declaredSince(0, name).some((declared) => declared.version === version)
}
