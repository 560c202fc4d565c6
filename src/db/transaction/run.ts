// Runs a transaction's body until it commits.
import { conflictOf } from '../../native/failures.js'
import { newHandle } from '../../native/handles.js'
import { asNothing, release, scratch, send, sendForNumber } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import { aborted, CairnError, messageOf } from '../../util/errors.js'
import { sleep } from '../../util/event-loop.js'
import { interruptible } from '../../util/interruptible.js'
import {
  callable,
  checkArgument,
  checkOptions,
  type Rules,
  signal as signalRule,
  wait,
} from '../../util/options.js'
import { PendingHold } from '../indexes/hold.js'
import type { Connection } from '../session/connection.js'
import type { Session } from '../session/session.js'
import { type BeginOptions, DEFAULT_TIMEOUT_MS, TransactionSession } from './session.js'
import type { Transaction } from './transaction.js'

/** From here on a transaction is probably waiting out another's claim, and pauses between runs. */
const EAGER_RUNS = 4

/** Options of `db.transaction`. */
export interface TransactionOptions {
  /** For how many milliseconds a transaction that conflicts is run again; then `CONFLICT`. By default 30,000. */
  timeout?: number
  /** Discards the transaction with `ABORTED`, unless it has begun to commit. */
  signal?: AbortSignal
}

export type Body<T> = (session: TransactionSession) => T | PromiseLike<T>

interface Run extends BeginOptions {
  timeout?: number | undefined
  signal?: AbortSignal | undefined
  /** Whether the body is given the transaction, so that `strictTransactions` can ask it to use that. */
  guarded: boolean
  /** Called before the after triggers run. */
  onCommit?: () => void
}

export async function runTransaction<T>(connection: Connection, body: Body<T>, run: Run): Promise<T> {
  const { signal, timeout = DEFAULT_TIMEOUT_MS } = run
  const deadline = Date.now() + timeout
  /** From the first conflict on, the handle of its place in the addon's queue of retries. */
  let retry = 0
  let hold: PendingHold | undefined
  let committed: { session: TransactionSession; result: T } | undefined
  try {
    for (let runs = 1; !committed; runs++) {
      if (signal?.aborted) throw aborted(signal)
      if (!run.accepted) connection.checkOpen()
      const began = hold && Date.now()
      const beginning = TransactionSession.begin(connection, run)
      const session = beginning instanceof TransactionSession ? beginning : await beginning
      if (!run.accepted) connection.runningTransactions.add(session)
      let result: T
      try {
        const watched = connection.currentTransaction && run.guarded
        const work = watched ? connection.currentTransaction.run(session, body, session) : body(session)
        result = await (signal ? interruptible(work, { signal }) : work)
        const unfinished = session.unfinishedWork()
        if (unfinished) await interruptible(unfinished, { signal })
      } catch (error) {
        session.discard()
        throw error
      }

      try {
        await session.commit(retry)
        committed = { session, result }
      } catch (error) {
        const conflict = conflictOf(error)
        if (!conflict) throw error
        const timeLeft = {
          after: deadline - Date.now(),
          error: () => timedOut(error as CairnError, runs, timeout),
        }
        if (timeLeft.after <= 0) throw timeLeft.error()
        if (retry === 0) {
          if (!run.accepted) connection.checkOpen()
          send(
            scratch
              .begin(Request.BeginRetry, Mode.Here, connection.handle)
              .u32((retry = newHandle()))
              .f64(conflict.ticket),
          )
        }
        const runMs = began ? Date.now() - began : 0
        const turn = sendForNumber(
          scratch.begin(Request.AwaitTurn, Mode.Here, retry).u32(conflict.subject),
          asNothing,
        )
        await interruptible(turn, { signal, timeout: timeLeft })
        if (conflict.pending) hold ??= new PendingHold(connection)
        if (hold) await hold.afterLoss(conflict.pending ?? undefined, runMs)
        if (runs >= EAGER_RUNS) await sleep(1)
      }
    }
  } finally {
    if (retry !== 0) release(retry)
    void hold?.release()
  }
  run.onCommit?.()
  const triggers = committed.session.runAfterCommit()
  if (triggers) await triggers
  return committed.result
}

const transactionRules: Rules<TransactionOptions> = { timeout: wait, signal: signalRule }

/** Runs a user's body in `session`'s own transaction if it is one, and else in a new one. */
export function transact<T>(
  session: Session,
  readOnly: boolean,
  body: (tx: Transaction) => T | PromiseLike<T>,
  options?: TransactionOptions,
): Promise<T> {
  try {
    session.check()
    checkArgument('the body of a transaction', body, callable)
    checkOptions(readOnly ? 'view' : 'transaction', options, transactionRules)
    const run = (inside: TransactionSession): T | PromiseLike<T> => body(inside.transaction)
    if (session instanceof TransactionSession)
      return readOnly ? Promise.resolve(run(session)) : session.savepoint(run)
    const { connection } = session
    return connection.traced(
      runTransaction(connection, run, {
        readOnly,
        guarded: true,
        timeout: options?.timeout,
        signal: options?.signal,
      }),
    )
  } catch (error) {
    return Promise.reject(error)
  }
}

function timedOut(cause: CairnError, runs: number, timeout: number): CairnError {
  return new CairnError(
    'CONFLICT',
    `the transaction did not commit in ${timeout} ms and ${runs} runs (${messageOf(cause)}). ` +
      'If its body writes that outside the transaction, add .in(tx); otherwise shorten the body or raise timeout',
    { cause, store: cause.store, key: cause.key },
  )
}
