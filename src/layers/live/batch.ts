// A batch gathers steps while its body runs, and replays them in one transaction. So a conflict repeats the
// steps, and never the body or an observer.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { Database, Transaction } from '../../db/index.js'
import { CairnError, type ErrorDetails } from '../../util/errors.js'
import { paced } from '../../util/event-loop.js'
import { callable, checkArgument } from '../../util/options.js'

/** One call of a listener, and the call that undoes it if the batch fails. */
interface Notification {
  deliver(): unknown
  revert(): unknown
  report(error: unknown): void
}

/** A record or link that shows a batch's work before the commit. */
export interface Participant {
  /** The store and key, for errors. */
  readonly about: ErrorDetails
  /** Resolves when the participant's earlier writes have ended. */
  prepare(): Promise<unknown>
  finish(batch: Batch, committed: boolean): Promise<void>
}

const running = new AsyncLocalStorage<Batch | undefined>()

export function currentBatch(): Batch | undefined {
  const found = running.getStore()
  return found?.isOpen ? found : undefined
}

export function outsideBatch<T>(work: () => T): T {
  return running.getStore() ? running.run(undefined, work) : work()
}

/** Calls a listener, whose failure is reported and stops nothing. */
function guarded(call: () => unknown, report: (error: unknown) => void): void {
  try {
    const result = call()
    if (result instanceof Promise) result.catch(report)
  } catch (error) {
    report(error)
  }
}

export function notify(notification: Notification): void {
  const open = currentBatch()
  if (open) open.notifications.push(notification)
  else guarded(notification.deliver, notification.report)
}

export class Batch {
  isOpen = true
  readonly notifications: Notification[] = []
  readonly participants = new Set<Participant>()
  /** The error of a nested batch. Its work cannot be separated from the rest, so this batch fails too. */
  nestedFailure: { error: unknown } | undefined
  outcome!: Promise<unknown>
  readonly #steps: ((tx: Transaction) => Promise<unknown>)[] = []
  #database: Database | undefined

  enlist(database: Database, participant: Participant, step: (tx: Transaction) => Promise<unknown>): void {
    if ((this.#database ??= database) !== database)
      throw new CairnError(
        'INVALID_OPTION',
        'a batch is one transaction, and this one changes objects of two database handles; use a batch for each',
        participant.about,
      )
    this.participants.add(participant)
    this.#steps.push(step)
  }

  async run<T>(body: () => T | PromiseLike<T>): Promise<T> {
    const delivered: Notification[] = []
    try {
      const result = await running.run(this, async () => {
        const value = await body()
        // What an observer assigns joins the batch, and lengthens this list.
        for (const notification of this.notifications) {
          if (this.nestedFailure) break
          delivered.push(notification)
          await paced(notification.deliver())
        }
        return value
      })
      if (this.nestedFailure) throw this.nestedFailure.error
      this.isOpen = false
      await Promise.all([...this.participants].map((each) => each.prepare()))
      await this.#database?.transaction(async (tx) => {
        for (const step of this.#steps) await step(tx)
      })
      await this.#finish(true)
      return result
    } catch (error) {
      this.isOpen = false
      await this.#finish(false)
      for (const notification of delivered.toReversed()) {
        try {
          await notification.revert()
        } catch (thrown) {
          notification.report(thrown)
        }
      }
      throw error
    }
  }

  async #finish(committed: boolean): Promise<void> {
    await Promise.all([...this.participants].map((each) => each.finish(this, committed)))
  }
}

/**
 * Runs `body`, then the observers of what it changed, then commits all of it as one transaction.
 * If any of the three fails, the objects go back, the observers that ran hear their change undone, newest first,
 * and the batch rejects with that error. A batch inside another is part of it.
 */
export async function batch<T>(body: () => T | PromiseLike<T>): Promise<T> {
  checkArgument('the body of a batch', body, callable)
  const outer = currentBatch()
  if (!outer) {
    const own = new Batch()
    return (own.outcome = own.run(body))
  }
  try {
    return await body()
  } catch (error) {
    outer.nestedFailure ??= { error }
    throw error
  }
}
