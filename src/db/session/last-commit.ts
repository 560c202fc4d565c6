import { asNumber, commitCounts, lastResponse, scratch, send } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'

const SEQUENCE_BYTES = 8
const NOT_COUNTED = -1

/**
 * The number of a database's last commit. Where only this process writes, the addon is asked again only after
 * another commit has begun. `crates/core/src/runtime/commit_counts.rs` has the invariant.
 */
export class LastCommit {
  readonly #handle: number
  #countsAt = NOT_COUNTED
  #sequence = NaN
  /** How many commits had begun, and ended too, when the addon gave `#sequence`. */
  #begun: number | undefined

  constructor(handle: number) {
    this.#handle = handle
  }

  /** NaN where asking could mean a wait. */
  get(): number {
    if (commitCounts === undefined || this.#countsAt === NOT_COUNTED) return this.#ask()
    const begun = Atomics.load(commitCounts, this.#countsAt)
    if (begun === this.#begun) return this.#sequence
    const isQuiet = begun === Atomics.load(commitCounts, this.#countsAt + 1)
    this.#sequence = this.#ask()
    this.#begun = isQuiet && this.#sequence >= 0 ? begun : undefined
    return this.#sequence
  }

  #ask(): number {
    const length = send(scratch.begin(Request.Sequence, Mode.Here, this.#handle))
    const response = lastResponse()
    if (length > SEQUENCE_BYTES) this.#countsAt = response.view.getUint32(SEQUENCE_BYTES, true)
    return asNumber(response, 0)
  }
}
