import { AsyncLocalStorage } from 'node:async_hooks'
import { randomUUID } from 'node:crypto'
import limits from '../../../limits.json'
import type { Message } from '../../native/message.js'
import { asNothing, hasWaiters, type NumberReader, type Reader, sendForNumber } from '../../native/port.js'
import { Layout, Mode } from '../../native/protocol.js'
import * as waiters from '../../native/waiters.js'
import { withCallerStack } from '../../util/caller-stack.js'
import { CairnError } from '../../util/errors.js'
import { type Report, reporter } from '../../util/reporter.js'
import { SlotSet } from '../../util/slot-set.js'
import { WriteOrder } from '../../util/write-order.js'
import { closeHandle, type OpenedHandle, type OpenOptions } from '../connect.js'
import type { Database } from '../database.js'
import type { Table } from '../store/table.js'
import type { TransactionSession } from '../transaction/session.js'
import { currentFence } from './fence.js'
import { LastCommit } from './last-commit.js'
import { Resender } from './resend.js'
import { Session } from './session.js'

/** What this thread's handles on one database share, so that call order holds across them. */
interface Instance {
  readonly id: number
  readonly order: WriteOrder
  handles: number
  writes: number
}

const DEFAULT_TABLE = 'cairnkv'

const instances = new Map<number, Instance>()

let overload: CairnError | undefined

/** The refusals of one run of code share an error, since each would cost more than the write that it spares. */
function tooManyWrites(): CairnError {
  if (overload) return overload
  void Promise.resolve().then(() => (overload = undefined))
  const message = `${limits.pendingWrites} writes have not been answered yet; await some before starting more`
  return (overload = new CairnError('OVERLOADED', message))
}

/** One handle on a database. */
export class Connection extends Session {
  readonly connection: Connection = this
  readonly slowReadMode = Mode.Background
  readonly transaction = undefined
  /** Stored with what it drops, to tell that from what other handles have dropped. */
  readonly id = randomUUID()
  readonly readOnly: boolean
  readonly strict: boolean
  /** Whether reads wait for the network. */
  readonly isRemote: boolean
  /** Where the data is: in a directory, in a table of a server, or with neither in memory. */
  readonly place: { directory: string | undefined; table: string | undefined }
  /** Passes on an error that has no caller to go to. */
  readonly report: Report
  /** Like `report`, but only to an `onError`: a program that asked for none must not start to print. */
  readonly warn: Report
  /** A table of each store that has been opened, for its triggers and to decode its logged changes. */
  readonly tables = new Map<string, Table>()
  /** The transactions whose bodies are running. A close takes their snapshots away. */
  readonly runningTransactions = new SlotSet<TransactionSession>()
  /** With `strictTransactions`, the transaction whose body is running. */
  readonly currentTransaction: AsyncLocalStorage<{ readonly finished: boolean } | undefined> | undefined
  /** Called by a close once no write is held back, while `write` still works. They must not throw. */
  readonly onClose = new Set<() => void>()
  /** Set from the call of `close` on. */
  closing: Promise<void> | undefined
  #barrier: Promise<void> | undefined
  #writesAtBarrier = 0
  readonly #resender = new Resender(this)
  readonly #lastCommit = new LastCommit(this.handle)
  readonly #instance: Instance
  readonly #pendingReads = new Set<Promise<unknown>>()

  constructor(
    readonly database: Database,
    { handle, instanceId, isRemote, directory }: OpenedHandle,
    options: OpenOptions,
  ) {
    const instance = instances.get(instanceId) ?? {
      id: instanceId,
      handles: 0,
      writes: 0,
      order: new WriteOrder(new Map()),
    }
    super(handle, instance.order)
    instances.set(instanceId, (this.#instance = instance))
    instance.handles++
    this.readOnly = options.readOnly ?? false
    this.isRemote = isRemote
    this.place = { directory, table: isRemote ? (options.table ?? DEFAULT_TABLE) : undefined }
    this.report = reporter(options.onError)
    this.warn = options.onError ? this.report : () => {}
    this.strict = options.strict ?? false
    this.currentTransaction =
      (options.strictTransactions ?? this.strict) ? new AsyncLocalStorage() : undefined
  }

  /** The same for all of this process's handles on the database. */
  get instanceId(): number {
    return this.#instance.id
  }

  check(): void {
    this.checkOpen()
    if (this.currentTransaction?.getStore()?.finished === false) {
      throw new CairnError(
        'OUTSIDE_TRANSACTION',
        'this call is made in a transaction body but would not be part of it; use store.in(tx) or tx.transaction',
      )
    }
  }

  checkOpen(): void {
    if (this.closing) throw new CairnError('CLOSED', 'the database is closed; open it again')
  }

  /** A close waits for the read. */
  override request<T>(message: Message, read: Reader<T>): T | Promise<T> {
    const answer = super.request(message, read)
    if (answer instanceof Promise) {
      const forget = (): unknown => this.#pendingReads.delete(answered)
      const answered: Promise<unknown> = answer.then(forget, forget)
      this.#pendingReads.add(answered)
    }
    return answer
  }

  write<T>(message: Message, answer: NumberReader<T>, table?: Table): Promise<T> {
    // A write costs memory until its answer is taken, which a loop that never awaits does not allow.
    // An empty one is how a handle waits for the others.
    if (waiters.count() + this.#resender.size >= limits.pendingWrites && message.length > Layout.HeaderBytes)
      throw tooManyWrites()
    const fence = currentFence(this)
    if (fence && message.length > Layout.HeaderBytes) {
      const ops = message.copyBody()
      this.beginWrite(message).raw(fence.op).raw(ops)
    }
    this.#instance.writes++
    if (this.#resender.isActive) return this.#resender.hold(message.copyBody(), answer, table)
    return sendForNumber(message, answer, this.#resender, table)
  }

  /** Under `strict`, has a failure of `write` name the caller. Call it before anything is awaited. */
  traced<T>(write: Promise<T>): Promise<T> {
    return this.strict ? withCallerStack(write) : write
  }

  /** The number of the last commit, or NaN where asking could mean a wait. */
  sequence(): number {
    return this.#lastCommit.get()
  }

  /** Resolves once the writes sent so far, outside transactions, have been answered. Nothing if they have. */
  pendingWrites(): Promise<void> | undefined {
    if (this.readOnly || !(hasWaiters() || this.#resender.isActive)) return undefined
    if (this.#writesAtBarrier !== this.#instance.writes) {
      // An empty commit writes nothing and is answered in its turn. The others report their own failures.
      const passed = (): void => {
        if (this.#barrier === barrier) this.#barrier = undefined
      }
      const barrier: Promise<void> = (async () => this.write(this.beginWrite(), asNothing))().then(
        passed,
        passed,
      )
      this.#writesAtBarrier = this.#instance.writes
      this.#barrier = barrier
    }
    return this.#barrier
  }

  close(): Promise<void> {
    return (this.closing ??= this.#close())
  }

  async #close(): Promise<void> {
    const heldBack = this.order.drained()
    if (heldBack) await heldBack
    for (const lastWrite of this.onClose) lastWrite()
    // A write that is handed back needs the handle to go out again.
    await this.pendingWrites()
    if (this.#pendingReads.size > 0) await Promise.all(this.#pendingReads)
    this.releaseSnapshots()
    for (const body of this.runningTransactions.all()) body.discard()
    if (--this.#instance.handles === 0) instances.delete(this.#instance.id)
    this.currentTransaction?.disable()
    await closeHandle(this.handle)
  }
}
