import limits from '../../../limits.json'
import { freeHandle, reserveHandle } from '../../native/handles.js'
import { release } from '../../native/port.js'
import { CairnError } from '../../util/errors.js'
import type { Session } from './session.js'

/** Frees the snapshot of a scan or transaction that was dropped unfinished. */
const abandoned = new FinalizationRegistry<SnapshotHandle>((held) => held.release())

/**
 * Finalizers run only when the event loop does, so what a synchronous loop drops would pile up without end.
 * Once more than this many are open, those that were not used while as many others were opened expire.
 */
const MAX_IDLE_SNAPSHOTS = limits.unusedSnapshots
const expirable = new Set<SnapshotHandle>()
let opened = 0

/** A snapshot in the addon that outlives the call that made it. */
export class SnapshotHandle {
  readonly #all: Set<SnapshotHandle>
  #usedAt = 0
  #expired = false

  /** It is released with its session, or when `user` is collected, whichever is first. */
  constructor(
    readonly handle: number,
    session: Session,
    user: object,
  ) {
    this.#all = (session.snapshots ??= new Set()).add(this)
    abandoned.register(user, this, this)
    reserveHandle(handle)
  }

  /** For what can be opened without yielding. Its owner must call `use` before each request. */
  expireWhenIdle(): void {
    this.#usedAt = ++opened
    expirable.add(this)
    if (opened % MAX_IDLE_SNAPSHOTS !== 0 || expirable.size <= MAX_IDLE_SNAPSHOTS) return
    for (const held of expirable) {
      if (held.#usedAt >= opened - MAX_IDLE_SNAPSHOTS) continue
      held.#expired = true
      held.release()
    }
  }

  use(): void {
    this.#usedAt = opened
    if (!this.#expired) return
    throw new CairnError(
      'SNAPSHOT_EXPIRED',
      `this scan or transaction lost its snapshot, since it lay unused while ${MAX_IDLE_SNAPSHOTS} others were opened and as many were left open; end those, and start it again`,
    )
  }

  release(): void {
    if (!this.#all.delete(this)) return
    expirable.delete(this)
    abandoned.unregister(this)
    freeHandle(this.handle)
    release(this.handle)
  }
}
