// A batch gathers steps while its body runs, and replays them in one transaction. So a conflict repeats the
// steps, and never the body or an observer.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { Database, Transaction } from '../../db/index.js'
import { CairnError, type ErrorDetails } from '../../util/errors.js'
import { callable, checkArgument } from '../../util/options.js'

/** One call of a listener, and the call that takes it back. */
interface Notice {
  tell(): unknown
  retract(): unknown
  report(error: unknown): void
}

/** Something that shows a batch's work before it is committed. */
export interface Participant {
  /** The store and key, for errors. */
  readonly about: ErrorDetails
  /** Resolves when earlier writes are out of the way. */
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

export function notify(notice: Notice): void {
  const open = currentBatch()
  if (open) open.notices.push(notice)
  else guarded(notice.tell, notice.report)
}

export class Batch {
  isOpen = true
  readonly notices: Notice[] = []
  readonly participants = new Set<Participant>()
  /** The failure of a batch inside this one, whose work cannot be told apart from the rest. */
  doomed: { error: unknown } | undefined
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
    const told: Notice[] = []
    try {
      const result = await running.run(this, async () => {
        const value = await body()
        // What an observer assigns joins the batch, and lengthens this list.
        for (const notice of this.notices) {
          if (this.doomed) break
          told.push(notice)
          await notice.tell()
        }
        return value
      })
      if (this.doomed) throw this.doomed.error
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
      for (const notice of told.toReversed()) {
        try {
          await notice.retract()
        } catch (thrown) {
          notice.report(thrown)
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
    outer.doomed ??= { error }
    throw error
  }
}
