// Answers a lookup that the index alone cannot: records are pending in it, or it is not the version that the
// store means.
//
// Invariant: the catalog, the pending records and the index are all read in one snapshot.
import { spanOf } from '../../encoding/key/index.js'
import type { IndexDefinition, StoredIndex, StoredStore } from '../../native/catalog-entry.js'
import type { Span } from '../../native/ops.js'
import { asJson, scratch } from '../../native/port.js'
import { LookupSource, Mode, Request } from '../../native/protocol.js'
import { planOf, Shape } from '../scan/plan.js'
import { Rows } from '../scan/rows.js'
import { SnapshotHandle } from '../session/snapshot-handle.js'
import { Scope } from '../store/scope.js'
import { TransactionSession } from '../transaction/session.js'
import { addressOf, addressWith, type IndexRow } from './address.js'
import type { Extractor } from './indexer.js'
import { isUnindexable, pendingRows } from './pending.js'
import { scheduleRepair } from './repair.js'

const SEPARATOR = Buffer.of(0)

/** Work that yields each result that may be a promise, and is given its value. */
type Steps<Result> = Generator<unknown, Result, unknown>

/** What a lookup asks for. */
export interface Question {
  readonly scope: Scope
  readonly name: string
  /** Set when a query has chosen the index in the same snapshot. */
  readonly chosen: StoredIndex | undefined
  spanFor(fold: IndexDefinition['fold']): Span
}

export interface Route {
  /** On the detour's snapshot. */
  readonly scope: Scope
  readonly span: Span
  /** The rows in `span` that the index lacks, in ascending order. */
  readonly rows: IndexRow[]
  /** Names the index, along with some of `rows`. */
  address(rows: readonly IndexRow[]): Buffer
}

/** Holds a snapshot until it is closed. */
export class Detour {
  #session: TransactionSession | undefined
  #snapshot: SnapshotHandle | undefined
  #closed = false

  constructor(
    readonly question: Question,
    readonly signal?: AbortSignal,
  ) {}

  routeSync(): Route {
    const steps = this.#route(Mode.Here)
    let step = steps.next()
    while (!step.done) step = steps.next(step.value)
    // Whoever drops a synchronous scan may never let a finalizer run.
    this.#snapshot!.expireWhenIdle()
    this.#session!.expirable = this.#snapshot
    return step.value
  }

  async route(): Promise<Route> {
    const steps = this.#route(Mode.HereIfQuick)
    let step = steps.next()
    while (!step.done) {
      const { value } = step
      step = !(value instanceof Promise)
        ? steps.next(value)
        : await value.then(
            (result: unknown) => steps.next(result),
            (error: unknown) => steps.throw(error),
          )
    }
    return step.value
  }

  close(): void {
    this.#closed = true
    this.#session?.discard()
    this.#snapshot?.release()
  }

  *#route(mode: Mode): Steps<Route> {
    const { name, chosen, scope: outer } = this.question
    const { table } = outer
    const session = (yield TransactionSession.begin(
      outer.session,
      { readOnly: true },
      mode,
    )) as TransactionSession
    ;[this.#session, this.#snapshot] = [session, new SnapshotHandle(session.handle, outer.session, this)]
    if (this.#closed) this.close()
    session.check()
    const finding = scratch.begin(Request.FindStore, mode, session.handle).json(table.definition)
    const found = (yield session.request(finding, asJson)) as StoredStore | null
    const store = found && table.indexShapes.present(found)

    const index: Partial<StoredIndex> & IndexDefinition = chosen ??
      table.indexer.versions.choose(store?.indexes ?? [], name) ?? {
        name,
        unique: false,
        multi: false,
        version: 0,
      }
    if (store && index.foreign) table.refuseForeignIndex(name, store)
    const [scope, span] = [outer.on(session), this.question.spanFor(index.fold)]
    const exists = store?.indexes.some((stored) => stored.name === index.name)
    if (exists && !chosen) table.indexer.versions.remember(name, index)
    // A kept version stays only while a handle says that it is in use.
    if (index.keptAt !== undefined) scheduleRepair(outer, false)
    const isStored = index.number !== undefined
    const isIncomplete = exists && !index.buildFrom && (!isStored || index.mayHavePending)
    const extract = isIncomplete && table.indexer.extractorOf({ space: 0, number: 0, ...index })
    // The addon then answers by itself, or says why it cannot.
    if (!extract) return { scope, span, rows: [], address: () => addressOf(index) }

    // A repair would change what a transaction has just read, so there it is left for later.
    scheduleRepair(outer, outer.session.readOnly || outer.session === session.connection)
    const keys = spanOf({}, scope.prefix)
    const [whole, order] = [new Scope(table, session), { signal: this.signal }]
    const plan = isStored
      ? planOf(whole, Shape.Value, pendingRows(keys), order, addressWith(index.name, LookupSource.Index))
      : planOf(whole, Shape.Value, keys, order)
    const rows = yield* rowsOf(new Rows(plan), extract, span, mode)
    const source = isStored ? LookupSource.Merged : LookupSource.Given
    return { scope, span, rows, address: (some) => addressWith(index.name, source, some) }
  }
}

/** The index rows in `span` that `records` would have. */
function* rowsOf(records: Rows<unknown>, extract: Extractor, span: Span, mode: Mode): Steps<IndexRow[]> {
  const found: IndexRow[] = []
  try {
    while (yield mode === Mode.Here ? records.advanceSync() : records.advance()) {
      const key = Buffer.from(records.peekRaw().key)
      for (const value of valuesOrNone(extract, records.take(), key)) {
        const row = value && Buffer.concat([value, SEPARATOR, key])
        if (row && row.compare(span.start) >= 0 && row.compare(span.end) < 0) found.push({ row, key })
      }
    }
  } finally {
    records.close()
  }
  found.sort((a, b) => a.row.compare(b.row))
  // A list may hold an element twice.
  return found.filter(({ row }, at) => at === 0 || !row.equals(found[at - 1].row))
}

function valuesOrNone(extract: Extractor, value: unknown, key: Buffer): ReturnType<Extractor> {
  try {
    return extract(value, () => key)
  } catch (error) {
    if (isUnindexable(error)) return []
    throw error
  }
}
