import type { Message } from '../native/message.js'
import { asJson, asNothing, request, scratch, sendForNumber } from '../native/port.js'
import { Mode, Request } from '../native/protocol.js'
import { CairnError } from '../util/errors.js'
import { boolean, checkOptions, wait } from '../util/options.js'
import { backup } from './backup/copy.js'
import { dump, type DumpStream } from './backup/dump.js'
import type { Copied, CopyOptions } from './backup/frames.js'
import { Catalog } from './catalog.js'
import type { Feed } from './changes/feed.js'
import { changes, readChangeLogOptions, setChangeLog } from './changes/log.js'
import type { ChangeLogOptions, ChangesOptions, LoggedChange, LoggedRename } from './changes/types.js'
import type { OpenedHandle, OpenOptions } from './connect.js'
import { verifyIndexValues } from './indexes/verify.js'
import { appliedSteps } from './migrations/ledger.js'
import { migrate } from './migrations/migrate.js'
import type { AppliedMigration, MigrateOptions, MigrationStep } from './migrations/types.js'
import type { Compaction, Stats, Verification } from './reports.js'
import { Connection } from './session/connection.js'
import { transact, type TransactionOptions } from './transaction/run.js'
import { TransactionSession } from './transaction/session.js'
import { ManualTransaction, Transaction } from './transaction/transaction.js'

const COMPACT_TIMEOUT_MS = 5000

/** A handle on an open database. Handles on one directory, in any thread, share the database. */
export class Database extends Catalog<number> implements AsyncDisposable {
  readonly #connection: Connection

  /** @internal */
  constructor(opened: OpenedHandle, options: OpenOptions) {
    super()
    this.#connection = new Connection(this, opened, options)
  }

  /** @internal */
  get session(): Connection {
    return this.#connection
  }

  /** @internal What users know one of its transactions by. */
  wrap(session: TransactionSession): Transaction {
    return new Transaction(session)
  }

  /**
   * Runs `body` in a serializable transaction, which commits when it returns and is discarded when it throws.
   * If something that it read has changed by then, `body` runs again, so keep other effects out of it.
   * Only calls made through `store.in(tx)` are part of the transaction.
   */
  transaction<T>(body: (tx: Transaction) => T | PromiseLike<T>, options?: TransactionOptions): Promise<T> {
    return transact(this.#connection, false, body, options)
  }

  /** Runs `body` on one snapshot. It never conflicts, and a write in it is `READ_ONLY`. */
  view<T>(body: (tx: Transaction) => T | PromiseLike<T>, options?: TransactionOptions): Promise<T> {
    return transact(this.#connection, true, body, options)
  }

  /** Starts a transaction that you end with `commit` or `discard`. It is not run again on a conflict. */
  async begin(options?: { readOnly?: boolean }): Promise<ManualTransaction> {
    return new ManualTransaction(
      await TransactionSession.begin(this.#connection, this.#toBegin('begin', options)),
    )
  }

  /** Like `begin`, without a promise, so the snapshot is that of this very call. */
  beginSync(options?: { readOnly?: boolean }): ManualTransaction {
    const start = this.#toBegin('beginSync', options)
    if (this.#connection.isRemote)
      throw new CairnError(
        'SYNC_UNSUPPORTED',
        'beginSync would block on the PostgreSQL server; await begin instead',
      )
    const session = TransactionSession.begin(this.#connection, start, Mode.Here) as TransactionSession
    return new ManualTransaction(session, true)
  }

  /**
   * Reads the change log, in commit order, and then waits for more. The log is written in the same commit as the
   * data, so a position that you keep resumes it after a restart. One that is too old is `POSITION_EXPIRED`.
   */
  changes(options?: ChangesOptions): Feed<LoggedChange>
  /** With `renames`, the feed also tells of each `renameStore`, and a change has the name that its store had then. */
  changes(options: ChangesOptions & { renames: boolean }): Feed<LoggedChange | LoggedRename>
  changes(options?: ChangesOptions): Feed<LoggedChange | LoggedRename> {
    return changes(this.#connection, options)
  }

  /** Sets for how long changes are logged, or with `false` turns the log off. The database remembers it. */
  async setChangeLog(options: ChangeLogOptions | false): Promise<void> {
    return setChangeLog(this.#connection, readChangeLogOptions(options))
  }

  /**
   * Runs the steps that have not been applied, in the order they are written, and gives the names of those that
   * this call ran. One caller at a time runs steps, across all threads, processes and machines, and the others wait.
   *
   * A step is not atomic, and runs again if it throws (`MIGRATION_FAILED`) or its process dies, so it must be safe
   * to repeat. Once another caller has taken over from a stalled one, that one's step gets `MIGRATION_LOST` for
   * every write, and so does its call.
   */
  migrate(steps: Readonly<Record<string, MigrationStep>>, options?: MigrateOptions): Promise<string[]> {
    return migrate(this.#connection, steps, options)
  }

  /** The steps that `migrate` has applied, in the order they were applied. */
  migrations(): Promise<AppliedMigration[]> {
    return appliedSteps(this.#connection)
  }

  /** Resolves once every write made so far survives power loss. Only `durability: 'relaxed'` needs it. */
  async flush(): Promise<void> {
    this.#connection.check()
    await this.#connection.order.drained()
    await this.#connection.pendingWrites()
    // A close that came meanwhile flushes too.
    return this.#connection.closing ?? sendForNumber(this.#background(Request.Flush), asNothing)
  }

  /** Current figures. */
  async stats(): Promise<Stats> {
    return this.#report(this.#background(Request.Stats))
  }

  /**
   * Checks every checksum and count, and each computed index whose function this handle has declared.
   * It changes nothing, and reads and writes go on beside it.
   */
  async verify(): Promise<Verification> {
    const found = await this.#report<Verification>(this.#background(Request.Verify))
    // Damage would keep the records from being read.
    if (!found.ok) return found
    const problems = await verifyIndexValues(this.#connection)
    return { ...found, ok: problems.length === 0, problems }
  }

  /**
   * Gives unused space back to the file system. It first waits up to `timeout` milliseconds (5,000) for open
   * scans and transactions to end, else `BUSY`. While it works, reads and writes wait; synchronous reads block.
   * Before all that, it rewrites the records that do not follow their store's `compression` setting.
   */
  async compact(options?: { timeout?: number }): Promise<Compaction> {
    checkOptions<{ timeout?: number }>('compact', options, { timeout: wait })
    const timeout = options?.timeout ?? COMPACT_TIMEOUT_MS
    return this.#report(this.#background(Request.Compact).f64(timeout))
  }

  /**
   * Copies the database, as it is at one moment, to a new directory that `open` can use. Reads and writes go on.
   * The copy of an `lsm` database is `lsm`, and any other is `btree`.
   */
  backup(directory: string | URL, options?: CopyOptions): Promise<Copied> {
    return backup(this.#connection, directory, options)
  }

  /** Writes the database, as it is at one moment, to a new file or a stream, from which `restore` makes it on any engine. */
  dump(destination: string | URL | DumpStream, options?: CopyOptions): Promise<Copied> {
    return dump(this.#connection, destination, options)
  }

  /** Waits for the reads and writes that were accepted, then lets go. Later calls, and open scans and transactions, get `CLOSED`. */
  close(): Promise<void> {
    return this.#connection.close()
  }

  /** Like `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  #toBegin(call: string, options: { readOnly?: boolean } | undefined): { readOnly: boolean } {
    this.#connection.check()
    checkOptions<{ readOnly?: boolean }>(call, options, { readOnly: boolean })
    return { readOnly: options?.readOnly ?? false }
  }

  /** Unlike a read of records, this may take long, so a close does not wait for it. */
  #report<T>(message: Message): T | Promise<T> {
    return request(message, asJson<T>, this.#connection)
  }

  #background(kind: Request): Message {
    this.#connection.checkOpen()
    return scratch.begin(kind, Mode.Background, this.#connection.handle)
  }
}
