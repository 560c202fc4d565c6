import type { StoredStore } from '../../native/catalog-entry.js'
import { asJson, scratch } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import type { Session } from '../session/session.js'

/** Everything that has a name, in the order of the names. */
export async function readCatalog(session: Session): Promise<StoredStore[]> {
  return session.request(
    scratch.begin(Request.Describe, Mode.HereIfQuick, session.handle),
    asJson<StoredStore[]>,
  )
}
