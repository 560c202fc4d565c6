// Keeps a record's key and the key that its value names from drifting apart.
import { encodeKey, type Key, readKey, showKey } from '../../encoding/key/index.js'
import { CairnError } from '../../util/errors.js'
import type { Scope } from './scope.js'

/** The encoded key that the store's `key` option finds in `value`, if it finds one. */
export function namedKey({ table }: Scope, value: unknown): Buffer | undefined {
  try {
    return table.keyOf && encodeKey(table.keyOf(value))
  } catch {
    return undefined
  }
}

/** A value leaves out the parts that `under` puts before its key, so it need only name the last ones. */
export function isKeyOf(scope: Scope, key: unknown, named: Buffer): boolean {
  const whole = scope.encodeKey(key)
  if (whole.equals(named)) return true
  const parts = [readKey(whole, 0, whole.length)].flat()
  return parts.some((_, start) => encodeKey(parts.slice(start)).equals(named))
}

/** Under `strict`, refuses a value that names another key than the one that it is put under. */
export function checkNamedKey(scope: Scope, key: unknown, value: unknown): void {
  const named = scope.session.connection.strict && namedKey(scope, value)
  if (named && !isKeyOf(scope, key, named)) throw disagreement(scope, key, named)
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
