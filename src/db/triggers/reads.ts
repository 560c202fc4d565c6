// Fires the get triggers of a record that has been read. A missing key fires nothing.
import type { Key } from '../../encoding/key/index.js'
import type { Scope } from '../store/scope.js'
import { fireAfter, fireBefore, fireBeforeSync, type TriggerCall } from './fire.js'

function gotten(scope: Scope, key: Key, value: unknown): TriggerCall {
  // Each handler gets a copy of its own, so that none can change what the caller receives.
  const raw = scope.table.converter.encode(value, scope.table.version)
  return { op: 'get', key: scope.encodeKey(key), value: raw, previous: undefined }
}

export async function fireGet(scope: Scope, key: Key, value: unknown): Promise<void> {
  if (value === undefined) return
  const { session, table } = scope
  const occurrence = gotten(scope, key, value)
  await fireBefore(table.triggers.matching('before', 'get', occurrence.key), occurrence, session)
  await fireAfter(table.triggers.matching('after', 'get', occurrence.key), occurrence, session)
}

export function fireGetSync(scope: Scope, key: Key, value: unknown): void {
  if (value === undefined) return
  const { session, table } = scope
  const occurrence = gotten(scope, key, value)
  fireBeforeSync(table.triggers.matching('before', 'get', occurrence.key), occurrence, session)
  void fireAfter(table.triggers.matching('after', 'get', occurrence.key), occurrence, session)
}
