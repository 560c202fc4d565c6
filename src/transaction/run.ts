// Runs a transaction's body until it commits.
import { setTimeout as sleep } from 'node:timers/promises'
import { aborted, CairnError, messageOf } from '../errors.js'
import { conflictOf } from '../native/port.js'
import type { Connection } from '../session.js'
import { interruptible } from './interruptible.js'
import type { Place } from './lines.js'
import { DEFAULT_TIMEOUT_MS, type Start, TransactionSession } from './session.js'

/** What a claim allows for beside the body: the writer's queue and a sync. */
const LEASE_MARGIN_MS = 25
const LONGEST_LEASE_MS = 1000
/** From here on a transaction is probably waiting out another's claim, and pauses between runs. */
const EAGER_RUNS = 4

export type Body<T> = (session: TransactionSession) => T | PromiseLike<T>

export interface Run extends Start {
  timeout?: number | undefined
  signal?: AbortSignal | undefined
}

export async function runTransaction<T>(connection: Connection, body: Body<T>, run: Run): Promise<T> {
  const { signal, timeout = DEFAULT_TIMEOUT_MS } = run
  const deadline = Date.now() + timeout
  let place: Place | undefined
  let ticket = 0
  try {
    for (let runs = 1; ; runs++) {
      if (signal?.aborted) throw aborted(signal)
      if (!run.accepted) connection.checkOpen()
      const started = ticket === 0 ? 0 : Date.now()
      const beginning = TransactionSession.begin(connection, run)
      const session = beginning instanceof TransactionSession ? beginning : await beginning
      if (!run.accepted) connection.bodies.add(session)
      let result: T
      try {
        const watched = connection.running && !run.accepted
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
        return result
      } catch (error) {
        const conflict = conflictOf(error)
        if (!conflict) throw error
        const giveUp = (): CairnError => timedOut(error, runs, timeout)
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
}

function timedOut(cause: unknown, runs: number, timeout: number): CairnError {
  return new CairnError(
    'CONFLICT',
    `the transaction did not commit in ${timeout} ms and ${runs} runs (${messageOf(cause)}). ` +
      'If its body writes that outside the transaction, add .in(tx); otherwise shorten the body or raise timeout',
    { cause },
  )
}
