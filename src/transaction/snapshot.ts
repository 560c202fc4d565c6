import { Held, type Session } from '../session.js'
import { TransactionSession } from './session.js'

/** One snapshot for work that outlives a callback: `outer`'s own if it is a transaction, else a new one. */
export async function openSnapshot(outer: Session): Promise<{ session: TransactionSession; close(): void }> {
  outer.check()
  if (outer instanceof TransactionSession) return { session: outer, close() {} }
  const session = await TransactionSession.begin(outer.connection, { readOnly: true })
  const held = new Held(session.handle, outer, session)
  return {
    session,
    close() {
      session.discard()
      held.release()
    },
  }
}
