import { CairnError, type Database } from '../../db/index.js'
import { aborted, checkSignal, hasCode } from '../../util/errors.js'
import * as is from '../../util/options.js'
import { type Report, reporter } from '../../util/reporter.js'
import { lifeOrInfinity, namesRule } from '../../util/rules.js'
import { checkArguments } from './checkpoint.js'
import { Copier } from './copier.js'
import type { Backend, Mirror, MirrorOptions } from './types.js'

const FIRST_RETRY_MS = 50
const MAX_RETRY_MS = 30_000
const LONGEST_TIMER_MS = 2 ** 31 - 1

const rules: is.Rules<MirrorOptions> = {
  stores: namesRule,
  overwrite: is.boolean,
  keepMs: lifeOrInfinity,
  maxRetryDelay: is.life,
  onError: is.callable,
}

/** The backends in use. */
const running = new WeakMap<Backend, Follower>()

/**
 * Copies the database to `backend`, and then keeps that in step through the change log, which it turns on if need
 * be. It resolves before the copy is made; see `caughtUp`. A backend that holds a copy of another database is
 * `MIRROR_MISMATCH`. One that fails is tried again, and holds back no one.
 */
export async function mirror(db: Database, backend: Backend, options?: MirrorOptions): Promise<Mirror> {
  checkArguments('mirror', db, backend)
  is.checkOptions('mirror', options, rules)
  const settings = settle(options ?? {})
  await running.get(backend)?.endIfOrphaned()
  if (running.has(backend))
    throw new CairnError('BUSY', 'this backend already has a mirror; close that first')
  const follower = new Follower(db, backend, settings)
  await follower.start()
  const close = (): Promise<void> => follower.close()
  return { caughtUp: (given) => follower.caughtUp(given), close, [Symbol.asyncDispose]: close }
}

/** Reads each option once and by name, since a spread would miss the getters and methods of a class. */
function settle(options: MirrorOptions): MirrorOptions {
  const { stores, overwrite, keepMs, maxRetryDelay, onError } = options
  const settings = { stores, overwrite, keepMs, maxRetryDelay, onError }
  is.checkOptions('mirror', settings, rules)
  return { ...settings, onError: onError?.bind(options) }
}

interface Waiter {
  resolve(): void
  reject(error: unknown): void
}

/** Trying again cannot mend these. */
const isRefusal = (error: unknown): boolean => hasCode(error, 'MIRROR_MISMATCH', 'UNSUPPORTED_FORMAT')

/** Decides when the copier runs: on a change, on `caughtUp`, and after a pause when it has failed. */
class Follower {
  readonly #db: Database
  readonly #backend: Backend
  readonly #options: MirrorOptions
  readonly #copier: Copier
  readonly #report: Report
  /** Its reason is what `caughtUp` rejects with. */
  readonly #stop = new AbortController()
  readonly #waiters = new Set<Waiter>()
  #interrupt: (() => void) | undefined
  #pause: NodeJS.Timeout | undefined
  #ended: Promise<void> | undefined

  constructor(db: Database, backend: Backend, options: MirrorOptions) {
    this.#db = db
    this.#backend = backend
    this.#options = options
    this.#report = reporter(options.onError, 'a mirror failed: ')
    this.#copier = new Copier(db, backend, options, this.#stop.signal)
  }

  async start(): Promise<void> {
    running.set(this.#backend, this)
    try {
      await this.#copier.prepare()
      await this.#copier.attach().catch((error: unknown) => {
        if (isRefusal(error)) throw error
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
    if (this.#pause) this.#pause.ref()
    else this.#interrupt?.()
    try {
      await done
    } finally {
      signal?.removeEventListener('abort', abort)
      this.#waiters.delete(waiter)
      if (this.#waiters.size === 0) this.#pause?.unref()
    }
  }

  async close(): Promise<void> {
    this.#end(new CairnError('CLOSED', 'the mirror is closed; start another to go on'))
    await this.#ended
  }

  /** A mirror that is pausing has yet to learn that its database has closed. */
  async endIfOrphaned(): Promise<void> {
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
        // Only those who asked before the snapshot is taken are answered by it.
        const served = [...this.#waiters]
        const position = await this.#copier.catchUp()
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
        if (isRefusal(error)) this.#end(error)
        if (!signal.aborted) await this.#backOff(failures++)
      }
    }
  }

  async #awaitChange(after: string): Promise<void> {
    await using feed = this.#db.changes({ after, persistent: false, customCodecs: 'bytes' })
    const interrupted = new Promise<void>((resolve) => (this.#interrupt = resolve))
    // Whatever is wrong with the log, the copier meets it next and knows what to do.
    await Promise.race([feed.next(), interrupted]).catch((error: unknown) => {
      if (!hasCode(error, 'POSITION_EXPIRED', 'CHANGE_LOG_OFF')) throw error
    })
  }

  async #backOff(failures: number): Promise<void> {
    const most = Math.min(this.#options.maxRetryDelay ?? MAX_RETRY_MS, LONGEST_TIMER_MS)
    await new Promise<void>((resolve) => {
      this.#interrupt = resolve
      this.#pause = setTimeout(resolve, Math.min(FIRST_RETRY_MS * 2 ** failures, most))
      if (this.#waiters.size === 0) this.#pause.unref()
    })
    clearTimeout(this.#pause)
    this.#pause = undefined
  }

  #isDatabaseClosed(): Promise<boolean> {
    return this.#db.describe().then(
      () => false,
      (error: unknown) => hasCode(error, 'CLOSED'),
    )
  }
}
