import { AsyncLocalStorage } from 'node:async_hooks'
import limits from '../../../limits.json'
import { freeHandle, reserveHandle } from '../../native/handles.js'
import type { Message } from '../../native/message.js'
import {
  asNothing,
  asNumber,
  hasWaiters,
  lastResponse,
  type NumberReader,
  type Reader,
  release,
  request,
  scratch,
  send,
  sendForNumber,
} from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import { withCallerStack } from '../../util/caller-stack.js'
import { CairnError } from '../../util/errors.js'
import type { Report } from '../../util/reporter.js'
import { Roster } from '../../util/slot-set.js'
import { WriteOrder } from '../../util/write-order.js'
import type { Database } from '../database.js'
import type { Table } from '../store/table.js'
import { Lines } from '../transaction/lines.js'
import type { TransactionSession } from '../transaction/session.js'
import type { Transaction } from '../transaction/transaction.js'
import { Resender } from './resend.js'

/** Frees the snapshot of a scan or transaction that was dropped unfinished. */
const abandoned = new FinalizationRegistry<Held>((held) => held.release())

/**
 * Finalizers run only when the event loop does, so what a synchronous loop drops would pile up without end.
 * Once more than this many are open, those that were not used while as many others were opened expire.
 */
const CROWD = limits.unusedSnapshots
const expirable = new Set<Held>()
let opened = 0

/** A snapshot in the addon that outlives the call that made it. */
export class Held {
  readonly #all: Set<Held>
  #usedAt = 0
  #expired = false

  /** It is released with its session, or when `user` is collected, whichever is first. */
  constructor(
    readonly handle: number,
    session: Session,
    user: object,
  ) {
    this.#all = (session.held ??= new Set()).add(this)
    abandoned.register(user, this, this)
    reserveHandle(handle)
  }

  /** For what can be opened without yielding. Its owner must call `use` before each request. */
  expireInCrowd(): void {
    this.#usedAt = ++opened
    expirable.add(this)
    if (opened % CROWD !== 0 || expirable.size <= CROWD) return
    for (const held of expirable) {
      if (held.#usedAt >= opened - CROWD) continue
      held.#expired = true
      held.release()
    }
  }

  use(): void {
    this.#usedAt = opened
    if (!this.#expired) return
    throw new CairnError(
      'SNAPSHOT_EXPIRED',
      `this scan or transaction lost its snapshot, since it lay unused while ${CROWD} others were opened and as many were left open; end those, and start it again`,
    )
  }

  release(): void {
    if (!this.#all.delete(this)) return
    expirable.delete(this)
    abandoned.unregister(this)
    freeHandle(this.handle)
    release(this.handle)
  }
}

/** Where reads and writes go: a database handle, or a transaction on one. */
export abstract class Session {
  abstract readonly connection: Connection
  /** Where a read that may take long runs. In a transaction it must keep its place among the calls. */
  abstract readonly slowReadMode: Mode
  /** What users know it by, if it is a transaction. */
  abstract readonly transaction: Transaction | undefined
  held: Set<Held> | undefined

  constructor(
    readonly handle: number,
    readonly order: WriteOrder,
  ) {}

  /** Throws unless a new call may start. */
  abstract check(): void

  /** Throws unless a scan that has started may go on. */
  abstract checkOpen(): void

  /** Sends the ops in `message`, which `beginWrite` started. Puts need the `table` that encoded them. */
  abstract write<T>(message: Message, answer: NumberReader<T>, table?: Table): Promise<T>

  /** Sends a read, which is `CLOSED` if the database closes under it. */
  request<T>(message: Message, read: Reader<T>): T | Promise<T> {
    return request(message, read, this.connection)
  }

  beginWrite(message: Message = scratch): Message {
    return message.begin(Request.Write, Mode.Here, this.handle)
  }

  protected releaseHeld(): void {
    if (this.held) for (const held of this.held) held.release()
  }
}

/** The public objects that stand for a connection and its transactions. */
interface Facade {
  readonly database: Database
  transactionOf(session: TransactionSession): Transaction
}

interface ConnectionOptions {
  engine?: string | undefined
  readOnly?: boolean
  strict?: boolean
  strictTransactions?: boolean
  report: Report
}

/** What this thread's handles on one database share, so that call order holds across them. */
interface Instance {
  readonly id: number
  readonly order: WriteOrder
  handles: number
  writes: number
}

const instances = new Map<number, Instance>()

/** One handle on a database. */
export class Connection extends Session {
  readonly connection: Connection = this
  readonly slowReadMode = Mode.Background
  readonly transaction = undefined
  readonly readOnly: boolean
  readonly strict: boolean
  /** Whether reads wait for the network. */
  readonly isRemote: boolean
  /** Passes on an error that has no caller to go to. */
  readonly report: Report
  readonly lines = new Lines()
  /** A table of each store that has been opened, for its triggers and to decode its logged changes. */
  readonly tables = new Map<string, Table>()
  /** Set by the `Database`, which this file cannot import. */
  facade!: Facade
  /** The transactions whose bodies are running. A close takes their snapshots away. */
  readonly bodies = new Roster<TransactionSession>()
  /** With `strictTransactions`, the transaction whose body is running. */
  readonly running: AsyncLocalStorage<{ readonly finished: boolean } | undefined> | undefined
  /** Set from the call of `close` on. */
  closing: Promise<void> | undefined
  #barrier: Promise<void> | undefined
  #writesAtBarrier = 0
  readonly #resender = new Resender(this)
  readonly #instance: Instance

  constructor(handle: number, instanceId: number, options: ConnectionOptions) {
    const instance = instances.get(instanceId) ?? {
      id: instanceId,
      handles: 0,
      writes: 0,
      order: new WriteOrder(),
    }
    super(handle, instance.order)
    instances.set(instanceId, (this.#instance = instance))
    instance.handles++
    this.readOnly = options.readOnly ?? false
    this.isRemote = options.engine === 'postgres'
    this.report = options.report
    this.strict = options.strict ?? false
    reserveHandle(handle)
    this.running = (options.strictTransactions ?? this.strict) ? new AsyncLocalStorage() : undefined
  }

  check(): void {
    this.checkOpen()
    if (this.running?.getStore()?.finished === false) {
      throw new CairnError(
        'OUTSIDE_TRANSACTION',
        'this call is made in a transaction body but would not be part of it; use store.in(tx) or tx.transaction',
      )
    }
  }

  checkOpen(): void {
    if (this.closing) throw new CairnError('CLOSED', 'the database is closed; open it again')
  }

  write<T>(message: Message, answer: NumberReader<T>, table?: Table): Promise<T> {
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
    send(scratch.begin(Request.Sequence, Mode.Here, this.handle))
    return asNumber(lastResponse(), 0)
  }

  /** Resolves once the writes sent so far, outside transactions, have been answered. Nothing if they have. */
  settled(): Promise<void> | undefined {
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
    // A write that is handed back needs the handle to go out again.
    await this.settled()
    this.releaseHeld()
    for (const body of this.bodies.all()) body.discard()
    if (--this.#instance.handles === 0) instances.delete(this.#instance.id)
    this.running?.disable()
    await sendForNumber(scratch.begin(Request.Close, Mode.Background, this.handle), asNothing)
    freeHandle(this.handle)
  }
}
