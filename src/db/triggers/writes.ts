// Carries out a store's ops one record at a time inside a transaction, with their triggers.
// Every way of writing ends in ops, so none can pass them by.
import { type Key, readKey } from '../../encoding/key/index.js'
import * as ops from '../../native/ops.js'
import type { RecordOp } from '../../native/ops.js'
import { asNumber } from '../../native/port.js'
import { Presence, Tag, Version } from '../../native/protocol.js'
import { planOf, Shape } from '../scan/plan.js'
import { Scan } from '../scan/scan.js'
import { Scope } from '../store/scope.js'
import type { RawRecord, Table } from '../store/table.js'
import type { TransactionSession } from '../transaction/session.js'
import { fireAfter, fireBefore, type TriggerCall } from './fire.js'

/** Whether a list of ops can fire a trigger of `table`, which has some on writes. */
export function canFire({ triggers }: Table, list: Buffer): boolean {
  if (list[0] === Tag.Delete) return triggers.onDelete || [...ops.readRecordOps(list)].some(({ put }) => put)
  return list[0] === Tag.Put || (list[0] === Tag.Clear && triggers.onDelete)
}

/** Gives the sum of what the ops yield. */
export async function writeWithTriggers(
  table: Table,
  session: TransactionSession,
  list: Buffer,
): Promise<number> {
  const scope = new Scope(table, session)
  let sum = 0
  if (list[0] !== Tag.Clear) {
    for (const op of ops.readRecordOps(list)) sum += await writeOne(scope, session, op)
    return sum
  }
  for await (const key of new Scan<Key>(planOf(scope, Shape.Key, ops.readClearOp(list), {}))) {
    const [op] = ops.readRecordOps(
      ops.remove(session.beginWrite(), scope, key, Presence.Any, Version.Any).copyBody(),
    )
    await writeOne(scope, session, op)
  }
  return sum
}

async function writeOne(scope: Scope, session: TransactionSession, op: RecordOp): Promise<number> {
  const { table } = scope
  const previous = await scope.getRaw(readKey(op.key, 0, op.key.length))
  const write = (): Promise<number> => session.write(session.beginWrite().raw(op.bytes), asNumber, table)
  // The addon gives the error, or the answer, of an op that changes nothing.
  if (!holds(op, previous) || (!op.put && !previous)) return write()

  const value = op.put
  const occurrence: TriggerCall = {
    op: value ? (previous ? 'update' : 'insert') : 'delete',
    key: op.key,
    value,
    previous,
  }
  await fireBefore(table.triggers.matching('before', occurrence.op, op.key), occurrence, session)
  const answer = await write()
  const after = table.triggers.matching('after', occurrence.op, op.key)
  if (after.length > 0) session.afterCommit(() => fireAfter(after, occurrence, session))
  return answer
}

function holds({ presence, version }: RecordOp, previous: RawRecord | undefined): boolean {
  if (presence === (previous ? Presence.Forbidden : Presence.Required)) return false
  return version === Version.Any || version === (previous?.version ?? Version.Absent)
}
