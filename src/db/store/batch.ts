// Sends many puts and deletes as one commit: `batch`, `putMany` and `deleteMany`.
import limits from '../../../limits.json'
import type { Key } from '../../encoding/key/index.js'
import { copyKey } from '../../encoding/key/public.js'
import { type Message, withOwnMessage } from '../../native/message.js'
import * as ops from '../../native/ops.js'
import type { WriteConditions } from '../../native/ops.js'
import { asNothing, asNumber, type NumberReader } from '../../native/port.js'
import { Presence, Version } from '../../native/protocol.js'
import { CairnError } from '../../util/errors.js'
import { anything, checkOptions, invalidOption, isObject, type Rules, show } from '../../util/options.js'
import type { Keys } from '../../util/write-order.js'
import { checkValue } from './check-value.js'
import { conditionsOf, ttlRules } from './conditions.js'
import { isPromise } from './schema.js'
import type { Scope } from './scope.js'
import { submit, submitLater } from './submit.js'
import type { BatchOperation, TtlOptions } from './types.js'

/** A put, or without `conditions` a delete. */
interface Write {
  key: unknown
  value?: unknown
  conditions?: WriteConditions
}

const deleteRules: Rules<{ type: string; key: Key }> = { type: anything, key: anything }
const putRules: Rules<TtlOptions & { type: string; key: Key; value: unknown }> = {
  ...deleteRules,
  value: anything,
  ...ttlRules,
}

export function batch(scope: Scope, operations: Iterable<unknown>): Promise<void> {
  return submitAll(scope, operations, asNothing, (given) => {
    const operation = (isObject(given) ? given : {}) as BatchOperation<unknown>
    if (operation.type === 'put') {
      const conditions = conditionsOf('a put in batch', operation, putRules, scope.table.ttl)
      return { key: operation.key, value: operation.value, conditions }
    }
    if (operation.type !== 'delete')
      throw invalidOption(`batch got ${show(given)}; the type of each operation must be 'put' or 'delete'`)
    checkOptions('a delete in batch', operation, deleteRules)
    return { key: operation.key }
  })
}

export function putMany(
  scope: Scope,
  entries: Iterable<unknown>,
  conditions: WriteConditions,
): Promise<void> {
  return submitAll(scope, entries, asNothing, (entry) => {
    if (Array.isArray(entry) && entry.length === 2) return { key: entry[0], value: entry[1], conditions }
    throw new CairnError('INVALID_VALUE', `putMany got ${show(entry)} as an entry; each must be [key, value]`)
  })
}

export function deleteMany(scope: Scope, keys: Iterable<unknown>): Promise<number> {
  return submitAll(scope, keys, asNumber, (key) => ({ key }))
}

/** Encodes each item as it comes, so that a batch over the limit is refused before all of it is in memory. */
function submitAll<T>(
  scope: Scope,
  items: Iterable<unknown>,
  answer: NumberReader<T>,
  read: (item: unknown) => Write,
): Promise<T> {
  return withOwnMessage((message) => {
    const keys: unknown[] = []
    /** The writes from the first that awaits its schema on. */
    const late: (Write | PromiseLike<Write>)[] = []
    scope.session.beginWrite(message)
    for (const item of items) {
      const { key: given, value, conditions } = read(item)
      const key = typeof given === 'object' ? copyKey(given) : given
      const checked = conditions ? checkValue(scope, key, value) : { value }
      keys.push(key)
      if (isPromise(checked)) {
        const write = checked.then((output) => ({ key, value: output.value, conditions }))
        write.then(undefined, () => {})
        late.push(write)
      } else if (late.length > 0) late.push({ key, value: checked.value, conditions })
      else append(scope, message, key, checked.value, conditions)
    }
    // The iterator may have closed the database or ended the transaction.
    scope.session.check()
    const identify = (): Keys => keys.map((key) => scope.identify(key))
    if (late.length === 0) return submit(scope, message, answer, identify)
    const earlier = message.copyBody()
    return submitLater(scope, identify(), Promise.all(late), answer, (writes, own) => {
      scope.session.beginWrite(own).raw(earlier)
      for (const { key, value, conditions } of writes) append(scope, own, key, value, conditions)
      return own
    })
  })
}

function append(
  scope: Scope,
  message: Message,
  key: unknown,
  value: unknown,
  conditions: WriteConditions | undefined,
): void {
  const encoded = conditions && scope.table.encode(scope, key, value, conditions.storeVersion)
  if (message.length + (encoded?.bytes.length ?? 0) > limits.transactionBytes) {
    const problem = `the batch is over the limit of ${limits.transactionBytes} bytes; split it`
    throw new CairnError('TRANSACTION_TOO_LARGE', problem, { store: scope.table.name })
  }
  if (encoded) ops.put(message, scope, key, conditions, encoded)
  else ops.remove(message, scope, key, Presence.Any, Version.Any)
}
