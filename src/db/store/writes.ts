// Turns a store's writing calls into ops. Each function may throw; `Store` turns that into a rejection.
import type { Key, KeyRange } from '../../encoding/key/index.js'
import { copyKey } from '../../encoding/key/public.js'
import { settleKey } from '../../encoding/key/write.js'
import type { Message } from '../../native/message.js'
import * as ops from '../../native/ops.js'
import type { WriteConditions } from '../../native/ops.js'
import { asBoolean, asNothing, lastResponse, scratch, send } from '../../native/port.js'
import { Mode, Presence, Request, Ttl, Version } from '../../native/protocol.js'
import { about, CairnError } from '../../util/errors.js'
import { interruptible } from '../../util/interruptible.js'
import { invalidOption } from '../../util/options.js'
import type { Session } from '../session/session.js'
import { DEFAULT_TIMEOUT_MS, TransactionSession } from '../transaction/session.js'
import { putMany } from './batch.js'
import { checkKeyKept, checkValue, isKeyOf, keyFor, namedKey } from './check-value.js'
import { type Checked, isPromise } from './schema.js'
import { rangeRules, type Scope } from './scope.js'
import { inOwnTransaction, type Sent, submit, submitInTurn, submitLater, submitOne } from './submit.js'

export const REPLACING: WriteConditions = {
  presence: Presence.Required,
  version: Version.Any,
  ttl: Ttl.Kept,
}

function encodePut(scope: Scope, key: unknown, value: unknown, conditions: WriteConditions): Message {
  // Encoding runs getters, which may call the database, so the message starts only afterwards.
  const encoded = scope.table.encode(scope, key, value, conditions.storeVersion)
  return ops.put(scope.session.beginWrite(), scope, key, conditions, encoded)
}

export function put(
  scope: Scope,
  given: unknown,
  value: unknown,
  conditions: WriteConditions,
): Promise<void> {
  // A schema may answer later, which a batch provides for.
  if (scope.table.schema) return putMany(scope, [[given, value]], conditions)
  const key = settleKey(given)
  void checkValue(scope, key, value)
  return submitOne(scope, key, encodePut(scope, key, value, conditions), asNothing)
}

/** Puts a value under the key that the store's `key` option finds in it, or else under a new one. */
export async function putKeyed(scope: Scope, value: unknown, conditions: WriteConditions): Promise<Key> {
  if (!scope.table.keyOf) {
    const key = generateKey(scope.session)
    await put(scope, key, value, conditions)
    return key
  }
  let key!: Key
  const encode = (checked: Checked): Message =>
    encodePut(scope, (key = settleKey(keyFor(scope, checked.value))), checked.value, conditions)
  const checked = checkValue(scope, undefined, value)
  if (isPromise(checked)) {
    await submitLater(scope, undefined, checked, asNothing, encode)
  } else {
    const message = encode(checked)
    await submitOne(scope, key, message, asNothing)
  }
  return key
}

function generateKey({ connection }: Session): string {
  const length = send(scratch.begin(Request.GenerateKey, Mode.Here, connection.handle))
  return lastResponse().buffer.toString('latin1', 0, length)
}

export function remove(scope: Scope, given: unknown, presence: Presence, version: number): Promise<boolean> {
  const key = settleKey(given)
  return submitOne(
    scope,
    key,
    ops.remove(scope.session.beginWrite(), scope, key, presence, version),
    asBoolean,
  )
}

/** Refuses a range whose bounds are all `undefined`, which is more likely a slip than a wish to remove everything. */
export function spanToClear(scope: Scope, call: string, range: KeyRange<Key> | undefined): ops.Span {
  const span = scope.span(call, range)
  const given = Object.keys(rangeRules).filter((bound) => range && bound in range) as (keyof KeyRange<Key>)[]
  if (given.length > 0 && given.every((bound) => range?.[bound] === undefined)) {
    const message = `${call} got ${given.join(' and ')} as undefined, which would remove everything; to do that, call ${call}()`
    throw about(invalidOption(message), { store: scope.table.name })
  }
  return span
}

export function clear(scope: Scope, range: KeyRange<Key> | undefined): Promise<void> {
  const span = spanToClear(scope, 'clear', range)
  return submit(scope, ops.clear(scope.session.beginWrite(), scope.id, span), asNothing, () => undefined)
}

export function update(scope: Scope, key: unknown, change: (value: unknown) => unknown): Promise<unknown> {
  const { session, table } = scope
  const copy = copyKey(key)
  const readAndWrite = async (inside: Scope): Promise<Checked> => {
    const previous = await inside.get(copy)
    if (previous === undefined) throw scope.notFound(copy)
    // Before `change`, which may alter the value in place.
    const named = namedKey(scope, previous)
    let next = change(previous)
    if (isPromise(next))
      next = await interruptible(next, { timeout: { after: DEFAULT_TIMEOUT_MS, error: updateStuck } })
    const checked = await checkValue(scope, copy, next)
    if (named && isKeyOf(scope, copy, named)) checkKeyKept(scope, copy, named, checked.value)
    await submitInTurn(inside, encodePut(inside, copy, checked.value, REPLACING), asNothing, () => {})
    return checked
  }
  const atomically = (sent: Sent): Promise<Checked> =>
    session instanceof TransactionSession
      ? readAndWrite(scope)
      : inOwnTransaction(session, (own) => readAndWrite(scope.on(own)), sent, false)
  return session.connection.traced(
    session.order.run(table.name, [scope.identify(copy)], async (sent) => (await atomically(sent)).value),
  )
}

function updateStuck(): CairnError {
  return new CairnError(
    'BUSY',
    `an update took over ${DEFAULT_TIMEOUT_MS} ms; it must not await what waits for it: a write to its key, a clear, flush or close`,
  )
}
