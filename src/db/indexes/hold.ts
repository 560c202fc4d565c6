// Lets a transaction through that keeps losing to puts which leave records pending in an index that it reads.
// `crates/core/src/write/edit/holds.rs` says how.
import type { PendingIndex } from '../../native/failures.js'
import * as ops from '../../native/ops.js'
import { asBoolean } from '../../native/port.js'
import type { Connection } from '../session/connection.js'

/** A hold makes other writers wait, so a transaction first tries its luck this often. */
const LOSSES_BEFORE_HOLD = 2
const SHORTEST_HOLD_MS = 250

export class PendingHold {
  /** Lower for an older transaction, and hardly ever the same for two. */
  readonly #by = Date.now() * 1024 + Math.floor(Math.random() * 1024)
  #losses = 0
  #held: PendingIndex | undefined

  constructor(readonly connection: Connection) {}

  /** For a run of `runMs` that has lost. A hold lasts for one run, since one that did not help must not go on. */
  async afterLoss(index: PendingIndex | undefined, runMs: number): Promise<void> {
    if (this.#held) return this.release()
    if (!index || ++this.#losses < LOSSES_BEFORE_HOLD) return
    if (await this.#send(index, SHORTEST_HOLD_MS + 2 * Math.max(0, runMs))) this.#held = index
  }

  async release(): Promise<void> {
    const held = this.#held
    this.#held = undefined
    if (held) await this.#send(held, 0)
  }

  async #send({ low, high, number }: PendingIndex, milliseconds: number): Promise<boolean> {
    const { connection } = this
    try {
      const holdPending = { index: number, by: this.#by, milliseconds: Math.ceil(milliseconds) }
      return await connection.write(
        ops.alter(connection.beginWrite(), { low, high }, { holdPending }),
        asBoolean,
      )
    } catch {
      // A hold lapses by itself, and the transaction's own commit reports what is wrong with the database.
      return false
    }
  }
}
