// Turns a store's writing calls into ops. Each function may throw; `Store` turns that into a rejection.
import limits from '../../../limits.json'
import { type Key, type KeyRange, readKey } from '../../encoding/key/index.js'
import { encodeKey, settleKey } from '../../encoding/key/write.js'
import { type Message, withOwnMessage } from '../../native/message.js'
import * as ops from '../../native/ops.js'
import { Life, Presence, type Terms, Version } from '../../native/ops.js'
import { asBoolean, asNothing, asNumber, lastResponse, scratch, send } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import { about, CairnError } from '../../util/errors.js'
import { interruptible } from '../../util/interruptible.js'
import { invalidOption, show } from '../../util/options.js'
import type { Keys } from '../../util/write-order.js'
import type { Session } from '../session/session.js'
import { DEFAULT_TIMEOUT_MS, TransactionSession } from '../transaction/session.js'
import { checkKeyKept, checkNamedKey, isKeyOf, namedKey } from './key-field.js'
import { type Checked, isPromise, validate } from './schema.js'
import { rangeRules, type Scope } from './scope.js'
import { inOwnTransaction, type Sent, submit, submitInTurn, submitOne } from './submit.js'

export const REPLACING: Terms = { presence: Presence.Required, version: Version.Any, life: Life.Kept }

/** Keeps a place in the call order for a write whose ops are known only once `checking` settles. */
function submitLater<C>(
  scope: Scope,
  keys: Keys,
  checking: PromiseLike<C>,
  encode: (checked: C, own: Message) => Message,
): Promise<void> {
  // It may be refused before its turn comes, and the caller hears of that in its turn.
  checking.then(undefined, () => {})
  const written = scope.session.order.run(scope.table.name, keys, async (sent) => {
    const checked = await checking
    return withOwnMessage((own) => submitInTurn(scope, encode(checked, own), asNothing, sent))
  })
  return scope.session.connection.traced(written)
}

function encodePut(scope: Scope, key: unknown, value: unknown, terms: Terms): Message {
  // Encoding runs getters, which may call the database, so the message starts only afterwards.
  const encoded = scope.table.encode(scope, key, value)
  return ops.put(scope.session.beginWrite(), scope, key, terms, encoded)
}

/** Runs the store's schema, and the check of the key that the value names. `save` and `insert` have no key yet. */
function check(scope: Scope, key: unknown, value: unknown): Checked | PromiseLike<Checked> {
  const { schema, name } = scope.table
  if (!schema) return withKeyChecked(scope, key, { value })
  const refuse = (error: unknown): never => {
    throw about(error, scope.details(key))
  }
  try {
    const checked = validate(schema, name, value)
    if (!isPromise(checked)) return withKeyChecked(scope, key, checked)
    return checked.then((late) => withKeyChecked(scope, key, late), refuse)
  } catch (error) {
    return refuse(error)
  }
}

function withKeyChecked(scope: Scope, key: unknown, checked: Checked): Checked {
  if (key !== undefined) checkNamedKey(scope, key, checked.value)
  return checked
}

/** The key as it is now, whatever happens to the caller's array or bytes. */
function copyKey(key: unknown): Key {
  const encoded = encodeKey(key)
  return readKey(encoded, 0, encoded.length)
}

export function put(scope: Scope, given: unknown, value: unknown, terms: Terms): Promise<void> {
  const key = settleKey(given)
  const checked = check(scope, key, value)
  if (!isPromise(checked))
    return submitOne(scope, key, encodePut(scope, key, checked.value, terms), asNothing)
  checked.then(undefined, () => {})
  const copy = copyKey(key)
  return submitLater(scope, [scope.identify(copy)], checked, (late) =>
    encodePut(scope, copy, late.value, terms),
  )
}

/** Puts a value under the key that the store's `key` option finds in it, or else under a new one. */
export async function putKeyed(scope: Scope, value: unknown, terms: Terms): Promise<Key> {
  const { keyOf } = scope.table
  if (!keyOf) {
    const key = generateKey(scope.session)
    await put(scope, key, value, terms)
    return key
  }
  let key!: Key
  const encode = (checked: Checked): Message =>
    encodePut(scope, (key = settleKey(keyOf(checked.value) as Key)), checked.value, terms)
  const checked = check(scope, undefined, value)
  if (isPromise(checked)) {
    await submitLater(scope, undefined, checked, encode)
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

export function putMany(scope: Scope, entries: Iterable<unknown>, terms: Terms): Promise<void> {
  const { session, table } = scope
  const keys: unknown[] = []
  const encodeAll = (all: Iterable<unknown>, own: Message): Message => {
    session.beginWrite(own)
    for (const entry of all) {
      const pair = pairOf(entry)
      const key = settleKey(pair[0])
      const encoded = table.encode(scope, key, pair[1])
      checkSize(own.length + encoded.bytes.length)
      ops.put(own, scope, key, terms, encoded)
      keys.push(typeof key === 'object' ? copyKey(key) : key)
    }
    return own
  }
  const checks: { key: Key; pair: unknown }[] = []
  let mustWait = false
  /** Gives each entry as soon as it is checked, so that a batch over the limit is not read to its end. */
  function* checkAll(): Generator<unknown> {
    for (const entry of entries) {
      const [given, value] = pairOf(entry)
      const key = copyKey(given)
      const checked = check(scope, key, value)
      const pair = isPromise(checked) ? checked.then((late) => [key, late.value]) : [key, checked.value]
      checks.push({ key, pair })
      if (!Array.isArray(pair)) {
        pair.then(undefined, () => {})
        mustWait = true
      }
      if (!mustWait) yield pair
    }
  }
  return withOwnMessage((own) => {
    const message = encodeAll(
      table.schema || (table.keyOf && session.connection.strict) ? checkAll() : entries,
      own,
    )
    if (!mustWait) return submit(scope, message, asNothing, () => keys.map((key) => scope.identify(key)))
    return submitLater(
      scope,
      checks.map(({ key }) => scope.identify(key)),
      Promise.all(checks.map(({ pair }) => pair)),
      encodeAll,
    )
  })
}

function pairOf(entry: unknown): readonly unknown[] {
  if (Array.isArray(entry) && entry.length === 2) return entry
  throw new CairnError('INVALID_VALUE', `putMany got ${show(entry)} as an entry; each must be [key, value]`)
}

function checkSize(bytes: number): void {
  if (bytes <= limits.transactionBytes) return
  throw new CairnError(
    'TRANSACTION_TOO_LARGE',
    `the batch is over the limit of ${limits.transactionBytes} bytes; split it`,
  )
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

/** Takes the keys one at a time, so that too many are refused before all of them are in memory. */
export function removeMany(scope: Scope, given: Iterable<unknown>): Promise<number> {
  return withOwnMessage((own) => {
    const keys: unknown[] = []
    scope.session.beginWrite(own)
    for (const each of given) {
      const key = settleKey(each)
      checkSize(ops.remove(own, scope, key, Presence.Any, Version.Any).length)
      keys.push(key)
    }
    // The iterator may have closed the database or ended the transaction.
    scope.session.check()
    return submit(scope, own, asNumber, () => keys.map((key) => scope.identify(key)))
  })
}

export function clear(scope: Scope, range: KeyRange<Key> | undefined): Promise<void> {
  const span = scope.span('clear', range)
  const given = Object.keys(rangeRules).filter((bound) => range && bound in range) as (keyof KeyRange<Key>)[]
  if (given.length > 0 && given.every((bound) => range?.[bound] === undefined)) {
    const message = `clear got ${given.join(' and ')} as undefined, which would remove everything; to do that, call clear()`
    throw about(invalidOption(message), { store: scope.table.name })
  }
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
    const checked = await check(scope, copy, next)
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
