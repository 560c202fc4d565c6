// Checks a value before it is written: against the store's schema, and against the key that it is put under.
import { keyInView, wholeKeyOf } from '../../encoding/key/fields.js'
import { encodeKey, type Key, partsOf, readKey, showKey } from '../../encoding/key/index.js'
import { about, CairnError } from '../../util/errors.js'
import { type Checked, isPromise, validate } from './schema.js'
import type { Scope } from './scope.js'

/** Gives the schema's output. `key` is `undefined` for `save` and `insert`, which take it from that output. */
export function checkValue(scope: Scope, key: unknown, value: unknown): Checked | PromiseLike<Checked> {
  const { schema, name } = scope.table
  if (!schema) return checkNamedKey(scope, key, { value })
  const refuse = (error: unknown): never => {
    throw about(error, scope.details(key))
  }
  try {
    const checked = validate(schema, name, value)
    if (!isPromise(checked)) return checkNamedKey(scope, key, checked)
    return checked.then((late) => checkNamedKey(scope, key, late), refuse)
  } catch (error) {
    return refuse(error)
  }
}

/** The key in `scope` that `save` and `insert` give to `value`. The store must have a `key` option. */
export function keyFor({ table, prefix }: Scope, value: unknown): Key {
  const { keyOf, name } = table
  if (typeof keyOf === 'function') return keyOf(value) as Key
  try {
    return keyInView(keyOf!, partsOf(prefix), value)
  } catch (error) {
    throw about(error, { store: name })
  }
}

/** The encoded key that the store's `key` option finds in `value`, if it finds one. */
export function namedKey({ table: { keyOf }, prefix }: Scope, value: unknown): Buffer | undefined {
  try {
    return (
      keyOf &&
      encodeKey(typeof keyOf === 'function' ? keyOf(value) : wholeKeyOf(keyOf, partsOf(prefix), value))
    )
  } catch {
    return undefined
  }
}

/** A single field or a function leaves out the parts that `under` puts before a key, so it need only name the last ones. */
export function isKeyOf(scope: Scope, key: unknown, named: Buffer): boolean {
  const whole = scope.encodeKey(key)
  if (whole.equals(named)) return true
  if (typeof scope.table.keyOf !== 'function') return false
  const parts = [readKey(whole, 0, whole.length)].flat()
  return parts.some((_, start) => encodeKey(parts.slice(start)).equals(named))
}

/** Under `strict`, refuses a value that names another key than the one that it is put under. */
function checkNamedKey(scope: Scope, key: unknown, checked: Checked): Checked {
  const named = scope.session.connection.strict && key !== undefined && namedKey(scope, checked.value)
  if (named && !isKeyOf(scope, key, named)) throw disagreement(scope, key, named)
  return checked
}

/** Refuses an update's result if it names another key than `before`. */
export function checkKeyKept(scope: Scope, key: Key, before: Buffer, value: unknown): void {
  const named = namedKey(scope, value)
  if (named && !named.equals(before)) throw disagreement(scope, key, named)
}

function disagreement(scope: Scope, key: unknown, named: Buffer): CairnError {
  const other = showKey(readKey(named, 0, named.length))
  return new CairnError(
    'INVALID_VALUE',
    `the new value of ${scope.table.show(key)} names the key ${other}; to move a record, delete it and save the new one in a transaction`,
    scope.details(key),
  )
}
