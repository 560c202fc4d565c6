import { CairnError } from '../errors.js'
import type { Message } from '../native/message.js'
import {
  asNothing,
  newHandle,
  type NumberReader,
  release,
  request,
  scratch,
  send,
  sendForNumber,
} from '../native/port.js'
import { Mode, Request } from '../native/protocol.js'
import { invalidOption, show } from '../options.js'
import { type Connection, Session } from '../session.js'
import { interruptible } from './interruptible.js'

export const DEFAULT_TIMEOUT_MS = 30_000

/** The place in line of a transaction that runs again when it loses. */
export interface Turn {
  ticket: number
  /** How long its next run may need. */
  leaseMs: number
}

export interface Start {
  readOnly: boolean
  /** It carries out a write that was accepted earlier, and so goes on while the database closes. */
  accepted?: boolean
}

/** A transaction, or a savepoint in one, which shares its handle. */
export class TransactionSession extends Session {
  readonly slowReadMode = Mode.HereIfQuick
  finished = false
  /** The savepoint that is open in it. */
  #inner: TransactionSession | undefined
  #lastSavepoint: Promise<void> | undefined
  /** Writes made through an outer session while this savepoint was open. Undoing it must not lose them. */
  #outerWrites: Buffer[] | undefined
  #failure: { error: unknown } | undefined

  private constructor(
    handle: number,
    readonly connection: Connection,
    readonly start: Start,
    readonly outer?: TransactionSession,
  ) {
    super(handle)
  }

  static begin(connection: Connection, start: Start): TransactionSession | Promise<TransactionSession> {
    const handle = newHandle()
    const message = scratch
      .begin(Request.Begin, Mode.HereIfQuick, connection.handle)
      .u32(handle)
      .flag(start.readOnly)
    return request(message, () => new TransactionSession(handle, connection, start))
  }

  check(): void {
    this.checkOpen()
  }

  checkOpen(): void {
    if (this.outer) this.outer.checkOpen()
    if (this.finished) {
      throw new CairnError(
        'TRANSACTION_FINISHED',
        'the transaction has ended; await every call inside it, or start a new one',
      )
    }
    if (!this.start.accepted) this.connection.checkOpen()
  }

  write<T>(message: Message, answer: NumberReader<T>): Promise<T> {
    this.checkOpen()
    if (!this.#inner) return sendForNumber(message, answer)
    const ops = message.copyBody()
    const answered = sendForNumber(message, answer)
    for (let inner: TransactionSession | undefined = this.#inner; inner; inner = inner.#inner) {
      ;(inner.#outerWrites ??= []).push(ops)
    }
    return answered
  }

  /** Runs `body` in a savepoint. Savepoints that are started side by side take turns. */
  async savepoint<T>(body: (inner: TransactionSession) => T | PromiseLike<T>): Promise<T> {
    this.check()
    const previous = this.#lastSavepoint
    let ended!: () => void
    const mine = new Promise<void>((resolve) => (ended = resolve))
    const last = (this.#lastSavepoint = previous ? previous.then(() => mine) : mine)
    try {
      if (previous)
        await interruptible(previous, { timeout: { after: DEFAULT_TIMEOUT_MS, error: savepointStuck } })
      return await this.#runSavepoint(body)
    } finally {
      ended()
      if (this.#lastSavepoint === last && !this.#inner) this.#lastSavepoint = undefined
    }
  }

  async #runSavepoint<T>(body: (inner: TransactionSession) => T | PromiseLike<T>): Promise<T> {
    const heldBack = this.order.drained()
    if (heldBack) await heldBack
    this.check()
    send(scratch.begin(Request.BeginSavepoint, Mode.Here, this.handle))
    const inner = (this.#inner = new TransactionSession(this.handle, this.connection, this.start, this))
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
    send(scratch.begin(Request.EndSavepoint, Mode.Here, this.handle).flag(keep))
    try {
      if (!keep) for (const ops of this.#outerWrites ?? []) send(this.beginWrite().raw(ops))
    } catch (error) {
      // One of them only held because of what has just been undone, and its caller has been told that it did.
      for (let outer: TransactionSession | undefined = this.outer; outer; outer = outer.outer)
        outer.#failure ??= { error }
    }
  }

  /** What the body started and did not await: it belongs to the transaction all the same. */
  unfinishedWork(): Promise<unknown> | undefined {
    const heldBack = this.order.drained()
    return (
      (heldBack ?? this.#lastSavepoint) &&
      Promise.all([heldBack, this.#lastSavepoint]).then(() => this.unfinishedWork())
    )
  }

  /** Ends the transaction, whatever the result. */
  commit(turn?: Turn): Promise<void> {
    try {
      this.checkOpen()
      if (this.#failure) throw this.#failure.error
    } catch (error) {
      this.discard()
      throw error
    }
    this.#finish()
    const message = scratch.begin(Request.Commit, Mode.Here, this.handle).flag(turn !== undefined)
    return sendForNumber(message.f64(turn?.ticket ?? 0).f64(turn?.leaseMs ?? 0), asNothing)
  }

  discard(): void {
    if (this.finished) return
    this.#finish()
    release(this.handle)
  }

  #finish(): void {
    this.finished = true
    this.releaseHeld()
    if (this.#inner) this.#inner.#finish()
  }
}

function savepointStuck(): CairnError {
  return new CairnError(
    'BUSY',
    'a savepoint waited in vain for another on the same transaction; to nest one, call transaction on the inner transaction',
  )
}

/** How a public transaction gives its session to a store, without the two importing each other. */
export const SESSION = Symbol('session')

export function sessionOf(tx: unknown, connection: Connection): TransactionSession {
  const session = (tx as { [SESSION]?: TransactionSession } | null | undefined)?.[SESSION]
  if (session?.connection === connection) return session
  throw invalidOption(
    session
      ? 'the transaction belongs to another database handle; open the store on that one'
      : `${show(tx)} is not a transaction; pass what transaction, view or begin gives you`,
  )
}
