import type { StoredStore } from '../../native/catalog-entry.js'
import { staleStoreOf } from '../../native/failures.js'
import { newHandle } from '../../native/handles.js'
import type { Message } from '../../native/message.js'
import {
  asNothing,
  asNumber,
  type NumberReader,
  release,
  request,
  scratch,
  send,
  sendForNumber,
} from '../../native/port.js'
import { Layout, Mode, Request } from '../../native/protocol.js'
import { CairnError } from '../../util/errors.js'
import { isTurnDue, nextTurn, paced } from '../../util/event-loop.js'
import { interruptible } from '../../util/interruptible.js'
import { invalidOption, show } from '../../util/options.js'
import { NOT_IN_SET } from '../../util/slot-set.js'
import { WriteOrder } from '../../util/write-order.js'
import type { Connection } from '../session/connection.js'
import { currentFence, type Fence } from '../session/fence.js'
import { Session } from '../session/session.js'
import type { SnapshotHandle } from '../session/snapshot-handle.js'
import type { Table } from '../store/table.js'
import type { Transaction } from './transaction.js'

export const DEFAULT_TIMEOUT_MS = 30_000

export interface BeginOptions {
  readOnly: boolean
  /** It carries out a write that was accepted earlier, and so goes on while the database closes. */
  accepted?: boolean
}

/** A transaction, or a savepoint in one. The addon keeps track of what undoing a savepoint affects. */
export class TransactionSession extends Session {
  readonly connection: Connection
  readonly slowReadMode = Mode.HereIfQuick
  finished = false
  slot = NOT_IN_SET
  /** Its snapshot, if that can expire while it lies unused. */
  expirable: SnapshotHandle | undefined
  /** The savepoint that is open in it. */
  #inner: TransactionSession | undefined
  #lastSavepoint: Promise<void> | undefined
  /** The savepoints that are open or waiting. */
  #savepoints = 0
  #endedByCaller = false
  #afterCommit: (() => Promise<void>)[] | undefined
  #transaction: Transaction | undefined
  /** Of the migration step that began it or wrote in it. */
  #fence: Fence | undefined
  #hasWritten = false

  private constructor(
    handle: number,
    readonly source: Session,
    readonly start: BeginOptions,
    /** The last commit in its snapshot. */
    readonly sequence: number,
    order = new WriteOrder(source.order.origins),
    readonly outer?: TransactionSession,
    readonly depth = 0,
  ) {
    super(handle, order)
    this.connection = source.connection
    this.#fence = currentFence(this.connection)
  }

  get readOnly(): boolean {
    return this.start.readOnly || this.connection.readOnly
  }

  /** In a transaction, this makes a read-only copy of it. */
  static begin(
    source: Session,
    start: BeginOptions,
    mode = Mode.HereIfQuick,
  ): TransactionSession | Promise<TransactionSession> {
    const handle = newHandle()
    const message = scratch.begin(Request.Begin, mode, source.handle).u32(handle).flag(start.readOnly)
    return request(
      message,
      (response) => new TransactionSession(handle, source, start, asNumber(response, 0)),
    )
  }

  get transaction(): Transaction {
    return (this.#transaction ??= this.connection.database.wrap(this))
  }

  check(): void {
    this.checkOpen()
  }

  checkOpen(): void {
    if (!this.start.accepted && !this.#endedByCaller) this.source.checkOpen()
    if (this.finished) {
      throw new CairnError(
        'TRANSACTION_FINISHED',
        'the transaction has ended; await every call inside it, or start a new one',
      )
    }
    this.expirable?.use()
  }

  write<T>(message: Message, answer: NumberReader<T>, table?: Table): Promise<T> {
    this.checkOpen()
    this.#noteWrite()
    const { buffer, length } = message
    const copyOps = (): Buffer => Buffer.from(buffer.subarray(Layout.HeaderBytes, length))
    // Afterwards the message may have been written over.
    const ops = this.connection.isRemote ? copyOps() : undefined
    let answered: Promise<T>
    try {
      answered = sendForNumber(message, answer)
    } catch (error) {
      const again = encodeAgain(error, table, copyOps)
      return this.write(this.beginWrite().raw(again), answer, table)
    }
    if (ops && table) answered = answered.catch((error: unknown) => this.#amend(error, table, ops, answer))
    return paced(answered) as Promise<T>
  }

  #noteWrite(): void {
    if (this.outer) return this.outer.#noteWrite()
    this.#hasWritten = true
    this.#fence = currentFence(this.connection) ?? this.#fence
  }

  /** The addon holds this transaction's later requests until it gets the write again, even if that is empty. */
  #amend<T>(error: unknown, table: Table, ops: Buffer, answer: NumberReader<T>): Promise<T> {
    if (!staleStoreOf(error)) throw error
    const amending = (): Message => scratch.begin(Request.Write, Mode.Amending, this.handle)
    let again: Buffer
    try {
      again = encodeAgain(error, table, () => ops)
    } catch (refusal) {
      return sendForNumber(amending(), asNothing).then(() => Promise.reject(refusal))
    }
    return sendForNumber(amending().raw(again), answer)
  }

  /** Runs the steps of one write, with its triggers, in a savepoint of their own. */
  atomically<T>(body: (inner: TransactionSession) => Promise<T>, caller: Session = this): Promise<T> {
    // The body of a user's savepoint may be awaiting this write, so it cannot wait for that one to end.
    if (this.#inner?.order === this.order) return this.#inner.atomically(body, caller)
    return this.savepoint(body, new WriteOrder(this.order.origins), caller)
  }

  /** Runs `body` in a savepoint. Savepoints that are started side by side take turns. */
  async savepoint<T>(
    body: (inner: TransactionSession) => T | PromiseLike<T>,
    order = this.order,
    caller: Session = this,
  ): Promise<T> {
    this.checkOpen()
    const previous = this.#savepoints > 0 ? this.#lastSavepoint : undefined
    let ended!: () => void
    const mine = new Promise<void>((resolve) => (ended = resolve))
    this.#lastSavepoint = previous ? previous.then(() => mine) : mine
    this.#savepoints++
    try {
      if (previous)
        await interruptible(previous, { timeout: { after: DEFAULT_TIMEOUT_MS, error: savepointStuck } })
      return await this.#runSavepoint(body, order, caller)
    } finally {
      this.#savepoints--
      ended()
    }
  }

  async #runSavepoint<T>(
    body: (inner: TransactionSession) => T | PromiseLike<T>,
    order: WriteOrder,
    caller: Session,
  ): Promise<T> {
    this.checkOpen()
    const [handle, depth] = [newHandle(), this.depth + 1]
    send(scratch.begin(Request.BeginSavepoint, Mode.Unanswered, caller.handle).u32(handle).u32(depth))
    const inner = (this.#inner = new TransactionSession(
      handle,
      this.source,
      this.start,
      this.sequence,
      order,
      this,
      depth,
    ))
    inner.expirable = this.expirable
    try {
      const result = await body(inner)
      await inner.unfinishedWork()
      inner.#endSavepoint(true)
      return result
    } catch (error) {
      inner.#endSavepoint(false)
      throw error
    }
  }

  #endSavepoint(keep: boolean): void {
    if (this.finished || !this.outer) return
    if (this.#inner) this.#inner.#endSavepoint(false)
    this.#finish()
    this.outer.#inner = undefined
    send(scratch.begin(Request.EndSavepoint, Mode.Unanswered, this.handle).flag(keep))
    if (keep) for (const work of this.#afterCommit ?? []) this.outer.afterCommit(work)
  }

  /** What the body started and did not await: it belongs to the transaction all the same. */
  unfinishedWork(): Promise<unknown> | undefined {
    if (this.finished) return undefined
    const heldBack = this.order.drained()
    const savepoints = this.#savepoints > 0 ? this.#lastSavepoint : undefined
    return (heldBack ?? savepoints) && Promise.all([heldBack, savepoints]).then(() => this.unfinishedWork())
  }

  /** Has `work`, which must not reject, run if what has been written so far is committed. */
  afterCommit(work: () => Promise<void>): void {
    ;(this.#afterCommit ??= []).push(work)
  }

  /** To be called once the commit has succeeded. */
  runAfterCommit(): Promise<void> | undefined {
    const all = this.#afterCommit
    this.#afterCommit = undefined
    return (
      all &&
      (async () => {
        for (const work of all) {
          await work()
          if (isTurnDue()) await nextTurn()
        }
      })()
    )
  }

  /** Ends the transaction, whatever the result. One that runs again on a conflict passes `retry`, at first as 0. */
  commit(retry?: number): Promise<void> {
    try {
      this.checkOpen()
      if (this.#fence && this.#hasWritten && !this.readOnly)
        send(scratch.begin(Request.Write, Mode.Unanswered, this.handle).raw(this.#fence.op))
    } catch (error) {
      this.discard()
      throw error
    }
    this.#finish()
    const message = scratch.begin(Request.Commit, Mode.Here, this.handle).flag(retry !== undefined)
    return sendForNumber(message.u32(retry ?? 0), asNothing)
  }

  discard(): void {
    if (this.finished) return
    this.#finish()
    release(this.handle)
  }

  #finish(): void {
    this.finished = true
    this.#endedByCaller = !this.connection.closing
    this.connection.runningTransactions.delete(this)
    this.releaseSnapshots()
    this.#inner?.discard()
  }
}

/** Throws `error` unless it only says that the ops were encoded for other indexes than the transaction sees. */
function encodeAgain(error: unknown, table: Table | undefined, ops: () => Buffer): Buffer {
  const stored = staleStoreOf(error) as StoredStore | undefined
  if (!stored || !table) throw error
  table.adopt(stored)
  return table.encodeAgain(ops())
}

function savepointStuck(): CairnError {
  return new CairnError(
    'BUSY',
    'a savepoint waited in vain for another on the same transaction; to nest one, call transaction on the inner transaction',
  )
}

export function sessionOf(tx: unknown, connection: Connection): TransactionSession {
  const session = (tx as { session?: unknown } | null | undefined)?.session
  const isTransaction = session instanceof TransactionSession
  if (isTransaction && session.connection === connection) return session
  throw invalidOption(
    isTransaction
      ? 'the transaction belongs to another database handle; open the store on that one'
      : `${show(tx)} is not a transaction; pass what transaction, view or begin gives you`,
  )
}
