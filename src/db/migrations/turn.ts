// One run of a step, from the commit that gave it the turn to the one that ends it.
import { randomUUID } from 'node:crypto'
import { clearInterval, setInterval } from 'node:timers'
import * as ops from '../../native/ops.js'
import { asNothing } from '../../native/port.js'
import { Presence, Version } from '../../native/protocol.js'
import { aborted, CairnError, hasCode, messageOf } from '../../util/errors.js'
import { onAbort } from '../../util/on-abort.js'
import type { Connection } from '../session/connection.js'
import { Fence } from '../session/fence.js'
import type { Scope } from '../store/scope.js'
import { Store } from '../store/store.js'
import type { BatchOperation } from '../store/types.js'
import { isApplied, type Ledger, type Run } from './ledger.js'
import type { Claim } from './wait.js'

const HEARTBEATS_PER_LEASE = 5
const LONGEST_HEARTBEAT_MS = 60_000

export class Turn {
  readonly #connection: Connection
  readonly #scope: Scope
  readonly #fence: Fence
  readonly #interruption = new AbortController()
  #isBeating = false

  constructor(
    readonly ledger: Ledger,
    readonly claim: Claim,
    readonly signal: AbortSignal | undefined,
  ) {
    this.#scope = Store.scopeOf(ledger) as Scope
    const connection = (this.#connection = this.#scope.session.connection)
    this.#fence = new Fence(connection, ops.fence(connection.beginWrite(), this.#scope, claim.key).copyBody())
  }

  /**
   * Runs the first step that is due. The commit that records it gives the turn to the next, whose claim this
   * returns. After a failure the turn is free.
   */
  async apply(): Promise<Claim | undefined> {
    const { key, run, due } = this.claim
    const rest = due.slice(1)
    const next =
      rest.length > 0 ? { key: randomUUID(), run: { ...run, name: rest[0].name }, due: rest } : undefined
    try {
      await this.#runStep()
      const writes: BatchOperation<Run, string>[] = [
        { type: 'put', key, value: { name: run.name, appliedAt: Date.now() } },
      ]
      if (next) writes.push({ type: 'put', key: next.key, value: next.run })
      await this.#fence.run(() => this.ledger.batch(writes))
    } catch (error) {
      // If this fails too, the lease runs out.
      await this.#release(next ? [key, next.key] : [key]).catch(() => {})
      throw this.#failure(error)
    }
    this.#fence.lift()
    return next
  }

  async #runStep(): Promise<void> {
    const { signal } = this
    const connection = this.#connection
    const { run: step } = this.claim.due[0]
    const everyMs = Math.min(this.claim.run.lease / HEARTBEATS_PER_LEASE, LONGEST_HEARTBEAT_MS)
    const heartbeat = setInterval(() => void this.#beat(), everyMs).unref()
    const stopListening = signal && onAbort(signal, () => this.#interruption.abort(signal.reason))
    const onClose = (): void => {
      clearInterval(heartbeat)
      this.#releaseAtClose().catch(() => {})
      this.#interruption.abort(new CairnError('CLOSED', 'the database is closed; open it again'))
    }
    connection.onClose.add(onClose)
    try {
      if (signal?.aborted) throw aborted(signal)
      connection.checkOpen()
      await this.#fence.run(() => step({ signal: this.#interruption.signal }))
      // The writes that the step did not await come before the commit that records it.
      await connection.order.drained()
    } finally {
      clearInterval(heartbeat)
      stopListening?.()
      if (!connection.closing) connection.onClose.delete(onClose)
    }
  }

  async #beat(): Promise<void> {
    if (this.#isBeating || this.#interruption.signal.reason?.code === 'MIGRATION_LOST') return
    this.#isBeating = true
    try {
      await this.#fence.run(() => this.ledger.put(this.claim.key, this.claim.run))
    } catch (error) {
      // After any other failure, the next one may get through in time.
      if (hasCode(error, 'MIGRATION_LOST')) this.#interruption.abort(error)
    }
    this.#isBeating = false
  }

  /** It reads first, since a commit whose outcome is unknown may have recorded the step. */
  #release(keys: string[]): Promise<void> {
    return this.ledger.transaction(async (tx) => {
      const ledger = this.ledger.in(tx)
      for (const key of keys) {
        const run = await ledger.get(key)
        if (run && !isApplied(run)) await ledger.delete(key)
      }
    })
  }

  /** A handle that is closing takes no calls, so this is sent as an op. */
  async #releaseAtClose(): Promise<void> {
    const connection = this.#connection
    const message = ops.remove(
      connection.beginWrite(),
      this.#scope,
      this.claim.key,
      Presence.Any,
      Version.Any,
    )
    return connection.write(message, asNothing)
  }

  #failure(cause: unknown): CairnError {
    const step = `the migration step ${JSON.stringify(this.claim.run.name)}`
    if (hasCode(cause, 'MIGRATION_LOST') || hasCode(this.#interruption.signal.reason, 'MIGRATION_LOST')) {
      const problem = `${step} gave no sign of life for ${this.claim.run.lease} ms, and another caller took it over`
      return new CairnError('MIGRATION_LOST', `${problem}; call migrate again to wait for that one`, {
        cause,
      })
    }
    if (this.#connection.closing)
      return new CairnError('CLOSED', `the database was closed during ${step}; open it and migrate again`, {
        cause,
      })
    if (this.signal?.aborted)
      return new CairnError('ABORTED', `${step} was aborted: ${messageOf(this.signal.reason)}`, {
        cause: this.signal.reason,
      })
    const remedy = 'what it wrote stays, and the next call of migrate runs it again'
    return new CairnError('MIGRATION_FAILED', `${step} failed (${messageOf(cause)}); ${remedy}`, { cause })
  }
}
