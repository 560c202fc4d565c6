import { CairnError, type Database } from '../../db/index.js'
import { aborted, checkSignal, hasCode } from '../../util/errors.js'
import * as is from '../../util/options.js'
import { type Report, reporter } from '../../util/reporter.js'
import { Replicator } from './replicator.js'
import type { Backend, MirrorOptions } from './types.js'

const FIRST_RETRY_MS = 50
const MAX_RETRY_MS = 30_000
const LONGEST_TIMER_MS = 2 ** 31 - 1

/** The backends in use. */
export const running = new WeakMap<Backend, MirrorLoop>()

interface Waiter {
  resolve(): void
  reject(error: unknown): void
}

/** Errors that a retry cannot fix. */
const isPermanent = (error: unknown): boolean => hasCode(error, 'MIRROR_MISMATCH', 'UNSUPPORTED_FORMAT')

/** Decides when the replicator runs: on a change, on `caughtUp`, and after a delay when it has failed. */
export class MirrorLoop {
  readonly #db: Database
  readonly #backend: Backend
  readonly #options: MirrorOptions
  readonly #replicator: Replicator
  readonly #report: Report
  /** `caughtUp` rejects with this signal's reason. */
  readonly #stop = new AbortController()
  readonly #waiters = new Set<Waiter>()
  #interrupt: (() => void) | undefined
  #retryTimer: NodeJS.Timeout | undefined
  #ended: Promise<void> | undefined

  constructor(db: Database, backend: Backend, options: MirrorOptions) {
    this.#db = db
    this.#backend = backend
    this.#options = options
    this.#report = reporter(options.onError, 'a mirror failed: ')
    this.#replicator = new Replicator(db, backend, options, this.#stop.signal)
  }

  async start(): Promise<void> {
    running.set(this.#backend, this)
    try {
      await this.#replicator.prepare()
      await this.#replicator.attach().catch((error: unknown) => {
        if (isPermanent(error)) throw error
        this.#report(error)
      })
    } catch (error) {
      running.delete(this.#backend)
      throw error
    }
    this.#ended = this.#run().finally(() => running.delete(this.#backend))
  }

  async caughtUp(options?: { signal?: AbortSignal }): Promise<void> {
    is.checkOptions<{ signal?: AbortSignal }>('caughtUp', options, { signal: is.signal })
    const signal = options?.signal
    this.#stop.signal.throwIfAborted()
    checkSignal(signal)
    let waiter!: Waiter
    const done = new Promise<void>((resolve, reject) => this.#waiters.add((waiter = { resolve, reject })))
    const abort = (): void => signal && waiter.reject(aborted(signal))
    signal?.addEventListener('abort', abort)
    if (this.#retryTimer) this.#retryTimer.ref()
    else this.#interrupt?.()
    try {
      await done
    } finally {
      signal?.removeEventListener('abort', abort)
      this.#waiters.delete(waiter)
      if (this.#waiters.size === 0) this.#retryTimer?.unref()
    }
  }

  async close(): Promise<void> {
    this.#end(new CairnError('CLOSED', 'the mirror is closed; start another to go on'))
    await this.#ended
  }

  /** A mirror that is waiting to retry has not yet noticed that its database has closed. */
  async closeIfDatabaseClosed(): Promise<void> {
    if (await this.#isDatabaseClosed()) await this.close()
  }

  #end(reason: unknown): void {
    this.#stop.abort(reason)
    this.#interrupt?.()
    for (const waiter of this.#waiters) waiter.reject(this.#stop.signal.reason)
  }

  async #run(): Promise<void> {
    const { signal } = this.#stop
    let failures = 0
    while (!signal.aborted) {
      try {
        // A pass answers only the `caughtUp` calls that were made before it took its snapshot.
        const served = [...this.#waiters]
        const position = await this.#replicator.catchUp()
        failures = 0
        for (const waiter of served) {
          this.#waiters.delete(waiter)
          waiter.resolve()
        }
        if (this.#waiters.size === 0 && !signal.aborted) await this.#awaitChange(position)
      } catch (error) {
        // The code alone does not tell, since a backend may have a database of its own.
        if (await this.#isDatabaseClosed())
          this.#end(new CairnError('CLOSED', 'the database is closed; open it and start the mirror again'))
        if (signal.aborted) return
        this.#report(error)
        if (isPermanent(error)) this.#end(error)
        if (!signal.aborted) await this.#backOff(failures++)
      }
    }
  }

  async #awaitChange(after: string): Promise<void> {
    await using feed = this.#db.changes({
      after,
      persistent: false,
      customCodecs: 'bytes',
      versions: 'stored',
      renames: true,
    })
    const interrupted = new Promise<void>((resolve) => (this.#interrupt = resolve))
    // The replicator meets the same error next, and answers it with a full copy.
    await Promise.race([feed.next(), interrupted]).catch((error: unknown) => {
      if (!hasCode(error, 'POSITION_EXPIRED', 'CHANGE_LOG_OFF')) throw error
    })
  }

  async #backOff(failures: number): Promise<void> {
    const most = Math.min(this.#options.maxRetryDelay ?? MAX_RETRY_MS, LONGEST_TIMER_MS)
    await new Promise<void>((resolve) => {
      this.#interrupt = resolve
      this.#retryTimer = setTimeout(resolve, Math.min(FIRST_RETRY_MS * 2 ** failures, most))
      if (this.#waiters.size === 0) this.#retryTimer.unref()
    })
    clearTimeout(this.#retryTimer)
    this.#retryTimer = undefined
  }

  #isDatabaseClosed(): Promise<boolean> {
    return this.#db.describe().then(
      () => false,
      (error: unknown) => hasCode(error, 'CLOSED'),
    )
  }
}
