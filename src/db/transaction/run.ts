// Runs a transaction's body until it commits.
import { setTimeout as sleep } from 'node:timers/promises'
import { conflictOf } from '../../native/failures.js'
import { aborted, CairnError, messageOf } from '../../util/errors.js'
import { interruptible } from '../../util/interruptible.js'
import {
  callable,
  checkArgument,
  checkOptions,
  type Rules,
  signal as signalRule,
  wait,
} from '../../util/options.js'
import type { Connection } from '../session/connection.js'
import type { Session } from '../session/session.js'
import type { PlaceInLine } from './lines.js'
import { DEFAULT_TIMEOUT_MS, type Start, TransactionSession } from './session.js'
import type { Transaction } from './transaction.js'

/** What a claim allows for beside the body: the writer's queue and a sync. */
const LEASE_MARGIN_MS = 25
const LONGEST_LEASE_MS = 1000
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

interface Run extends Start {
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
  let place: PlaceInLine | undefined
  let ticket = 0
  let committed: { session: TransactionSession; result: T } | undefined
  try {
    for (let runs = 1; !committed; runs++) {
      if (signal?.aborted) throw aborted(signal)
      if (!run.accepted) connection.checkOpen()
      const started = ticket === 0 ? 0 : Date.now()
      const beginning = TransactionSession.begin(connection, run)
      const session = beginning instanceof TransactionSession ? beginning : await beginning
      if (!run.accepted) connection.bodies.add(session)
      let result: T
      try {
        const watched = connection.running && run.guarded
        const work = watched ? connection.running.run(session, body, session) : body(session)
        result = await (signal ? interruptible(work, { signal }) : work)
        const unfinished = session.unfinishedWork()
        if (unfinished) await interruptible(unfinished, { signal })
      } catch (error) {
        session.discard()
        throw error
      }

      try {
        const leaseMs =
          ticket === 0 ? 0 : Math.min(2 * (Date.now() - started) + LEASE_MARGIN_MS, LONGEST_LEASE_MS)
        await session.commit({ ticket, leaseMs })
        committed = { session, result }
      } catch (error) {
        const conflict = conflictOf(error)
        if (!conflict) throw error
        const giveUp = (): CairnError => timedOut(error as CairnError, runs, timeout)
        if (Date.now() >= deadline) throw giveUp()
        ticket = conflict.ticket
        if (place?.subject !== conflict.subject) {
          if (place) connection.lines.leave(place)
          place = connection.lines.join(conflict.subject)
          await interruptible(place.turn, {
            signal,
            timeout: { after: deadline - Date.now(), error: giveUp },
          })
        }
        if (runs >= EAGER_RUNS) await sleep(1)
      }
    }
  } finally {
    if (place) connection.lines.leave(place)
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
