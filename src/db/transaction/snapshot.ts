import type { Session } from '../session/session.js'
import { SnapshotHandle } from '../session/snapshot-handle.js'
import { TransactionSession } from './session.js'

/**
 * A read-only session on what `outer` sees now, for work that outlives a callback. Later writes do not change
 * it, and in a transaction its reads count as that transaction's.
 */
export async function openSnapshot(outer: Session): Promise<{ session: TransactionSession; close(): void }> {
  outer.check()
  const session = await TransactionSession.begin(outer, { readOnly: true })
  const held = new SnapshotHandle(session.handle, outer, session)
  return {
    session,
    close() {
      session.discard()
      held.release()
    },
  }
}
