import { Catalog } from '../catalog.js'
import { endOfCommit } from '../changes/decode.js'
import { SnapshotHandle } from '../session/snapshot-handle.js'
import { transact } from './run.js'
import type { TransactionSession } from './session.js'

/**
 * A snapshot of the database and the writes to commit on it. Reads see the snapshot and those writes.
 * Use it through `store.in(tx)`. Once it has ended, every call fails with `TRANSACTION_FINISHED`.
 */
export class Transaction extends Catalog {
  readonly #session: TransactionSession

  /** @internal */
  constructor(session: TransactionSession) {
    super()
    this.#session = session
  }

  /** @internal */
  get session(): TransactionSession {
    return this.#session
  }

  /**
   * Runs `body` in a savepoint. If it throws, the writes made through `inner` are undone and this
   * transaction can go on. Savepoints that are started side by side run one after the other.
   */
  transaction<T>(body: (inner: Transaction) => T | PromiseLike<T>): Promise<T> {
    return transact(this.#session, false, body)
  }

  /** Where its snapshot stands in the change log: `db.changes({ after })` gives exactly what it does not see. */
  get position(): string {
    return endOfCommit(this.#session.sequence)
  }
}

/** A transaction from `db.begin`, which you end yourself. Disposing of it discards it. */
export class ManualTransaction extends Transaction implements AsyncDisposable {
  readonly #snapshot: SnapshotHandle

  /** @internal */
  constructor(session: TransactionSession, begunSync = false) {
    super(session)
    this.#snapshot = new SnapshotHandle(session.handle, session.connection, session)
    if (!begunSync) return
    session.expirable = this.#snapshot
    this.#snapshot.expireWhenIdle()
  }

  /** Stores the writes. Rejects with `CONFLICT`, and stores nothing, if something that was read has changed. */
  async commit(): Promise<void> {
    const unfinished = this.session.unfinishedWork()
    if (unfinished) await unfinished
    try {
      await this.session.connection.traced(this.session.commit())
    } finally {
      this.#snapshot.release()
    }
    await this.session.runAfterCommit()
  }

  /** Drops the writes and lets go of the snapshot. Harmless when the transaction has already ended. */
  async discard(): Promise<void> {
    this.session.discard()
    this.#snapshot.release()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.discard()
  }
}
