// Keeps code that still declares a dropped store or index from making it again without a word.
import type { Dropped, StoredStore } from '../../native/catalog-entry.js'
import { asJson, scratch } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import { CairnError } from '../../util/errors.js'
import type { Session } from '../session/session.js'
import { TransactionSession } from '../transaction/session.js'
import type { Scope } from './scope.js'

/** Gives the warnings, once what they are about has been made. */
type Warn = () => void

const quoted = JSON.stringify

/** To be called before the store is created. */
export async function checkDroppedStore({ session, table }: Scope): Promise<Warn> {
  const message = scratch.begin(Request.FindDrop, Mode.HereIfQuick, session.handle).json(table.name)
  const dropped = await session.request(message, asJson<Dropped | null>)
  return check(session, dropped ? [dropped] : [], ({ name, aliasOf }) => {
    const renamed = aliasOf === undefined ? '' : `was renamed to ${quoted(aliasOf)}, and its alias `
    const problem = `the store ${quoted(name)} ${renamed}was dropped by another handle`
    const outcome = session.connection.strict
      ? `; stop opening it, or call forgetDrop(${quoted(name)}) to make it again`
      : ', and has been made again, empty; drop it again once no code opens it'
    return new CairnError('STORE_DROPPED', problem + outcome, { store: name })
  })
}

/** To be called before the indexes that the table declares are built. */
export function checkDroppedIndexes({ session, table }: Scope, stored: StoredStore): Warn {
  const declared = (stored.droppedIndexes ?? []).filter(({ name }) =>
    table.indexer.declared.some(({ definition }) => definition.name === name),
  )
  return check(session, declared, ({ name }) => {
    const problem = `the index ${quoted(name)} of ${quoted(table.name)} was dropped by another handle`
    const outcome = session.connection.strict
      ? `; stop declaring it, or call forgetDrop(${quoted(table.name)}, ${quoted(name)}) to build it again`
      : ', and has been built again; drop it again once no code declares it'
    return new CairnError('INDEX_DROPPED', problem + outcome, { store: table.name, index: name })
  })
}

function check(session: Session, drops: Dropped[], errorOf: (dropped: Dropped) => CairnError): Warn {
  const { connection } = session
  const errors = drops.filter(({ by }) => by !== connection.id).map(errorOf)
  if (errors.length > 0 && connection.strict) throw errors[0]
  return () => {
    for (const error of errors) {
      if (session instanceof TransactionSession) session.afterCommit(async () => connection.warn(error))
      else connection.warn(error)
    }
  }
}
