// Sends a store's ops: in call order, and through its triggers if it has any.
import limits from '../../../limits.json'
import { Bytes, type Message, withOwnMessage } from '../../native/message.js'
import { requireVersion } from '../../native/ops.js'
import type { NumberReader } from '../../native/port.js'
import { Layout, Tag } from '../../native/protocol.js'
import { CairnError } from '../../util/errors.js'
import type { Keys } from '../../util/write-order.js'
import type { Session } from '../session/session.js'
import { type Body, runTransaction } from '../transaction/run.js'
import { TransactionSession } from '../transaction/session.js'
import { canFire, writeWithTriggers } from '../triggers/writes.js'
import type { Scope } from './scope.js'
import type { Table } from './table.js'

/** What a write that is held back costs beside its ops. */
const HELD_OVERHEAD = 1024

/** Lets later writes to the same keys go on. */
export type Sent = () => void

/** Sends `message` now, unless earlier writes to `keys` are held back. */
export function submit<T>(
  scope: Scope,
  message: Message,
  answer: NumberReader<T>,
  keys: () => Keys,
): Promise<T> {
  const { session, table } = scope
  const first = message.length > Layout.HeaderBytes ? message.buffer[Layout.HeaderBytes] : Tag.Put
  if (first !== Tag.Put && table.definition.kind !== 'counters')
    requireVersion(message, table.id, table.version)
  return session.connection.traced(
    session.order.isIdle(table.name) && !fires(table, message)
      ? session.write(message, answer, table)
      : submitAfterEarlier(session, table.name, message, keys(), (again, sent) =>
          submitInTurn(scope, again, answer, sent),
        ),
  )
}

/** Like `submit`, for an op on one key. */
export function submitOne<T>(
  scope: Scope,
  key: unknown,
  message: Message,
  answer: NumberReader<T>,
): Promise<T> {
  return submit(scope, message, answer, () => [scope.identify(key)])
}

/** Keeps a place in the call order for a write whose ops are known only once `checking` settles. */
export function submitLater<C, T>(
  scope: Scope,
  keys: Keys,
  checking: PromiseLike<C>,
  answer: NumberReader<T>,
  encode: (checked: C, own: Message) => Message,
): Promise<T> {
  // It may be refused before its turn comes, and the caller hears of that in its turn.
  checking.then(undefined, () => {})
  const written = scope.session.order.run(scope.table.name, keys, async (sent) => {
    const checked = await checking
    return withOwnMessage((own) => submitInTurn(scope, encode(checked, own), answer, sent))
  })
  return scope.session.connection.traced(written)
}

/** Keeps a copy of `message` until the earlier writes to `keys` have been sent, and all those to `otherStore`. */
export function submitAfterEarlier<T>(
  session: Session,
  store: string,
  message: Message,
  keys: Keys,
  send: (message: Message, sent: Sent) => Promise<T>,
  otherStore?: string,
): Promise<T> {
  const { order } = session
  if (order.heldBytes > 0 && order.heldBytes + message.length > limits.pendingBytes) {
    throw new CairnError(
      'OVERLOADED',
      `${order.heldBytes} bytes of writes wait behind others; await some before starting more`,
    )
  }
  const body = message.copyBody()
  order.heldBytes += body.length + HELD_OVERHEAD
  const write = (sent: Sent): Promise<T> => {
    order.heldBytes -= body.length + HELD_OVERHEAD
    return send(session.beginWrite().raw(body), sent)
  }
  return otherStore === undefined ? order.run(store, keys, write) : order.runOnBoth(store, otherStore, write)
}

/** Sends `message` for a write whose turn has come. */
export function submitInTurn<T>(
  { session, table }: Scope,
  message: Message,
  answer: NumberReader<T>,
  sent: Sent,
): Promise<T> {
  if (!fires(table, message)) {
    const answered = session.write(message, answer, table)
    sent()
    return answered
  }
  const ops = message.copyBody()
  const body = (inside: TransactionSession): Promise<number> => writeWithTriggers(table, inside, ops)
  const sum =
    session instanceof TransactionSession
      ? session.atomically(body)
      : inOwnTransaction(session, body, sent, true)
  return sum.then((total) => answer(new Bytes(Buffer.from(Float64Array.of(total).buffer)), 0))
}

/** Runs `body` in a transaction that follows this thread's earlier writes, and that a close waits for. */
export async function inOwnTransaction<T>(
  { connection }: Session,
  body: Body<T>,
  onCommit: Sent,
  guarded: boolean,
): Promise<T> {
  const behind = connection.pendingWrites()
  if (behind) await behind
  return runTransaction(connection, body, { readOnly: false, accepted: true, guarded, onCommit })
}

function fires(table: Table, message: Message): boolean {
  return (
    table.triggers.onWrite &&
    message.length > Layout.HeaderBytes &&
    canFire(table, message.buffer.subarray(Layout.HeaderBytes, message.length))
  )
}
