// Keys that are made of several fields of a value.
//
// The fields name the whole key. In a view under a prefix, the first of them stand for the prefix's parts: a value
// may leave those out, and must otherwise agree with them.
import { CairnError } from '../../util/errors.js'
import type { Key, KeyPart } from '../../util/key-types.js'
import { rule } from '../../util/options.js'
import { showKey } from './show.js'
import { encodeKey } from './write.js'

export const fieldsRule = rule(
  'an array of distinct field names',
  (fields) =>
    Array.isArray(fields) &&
    fields.length > 0 &&
    new Set(fields).size === fields.length &&
    [...fields].every((field) => typeof field === 'string' && field !== ''),
)

/** The parts of the key that the whole store knows `value` by. */
export function wholeKeyOf(fields: readonly string[], prefix: readonly KeyPart[], value: unknown): KeyPart[] {
  return fields.map((field, at) => {
    const own = (value as Record<string, KeyPart | undefined> | null | undefined)?.[field]
    const part = own === undefined ? prefix[at] : own
    if (part !== undefined) return part
    throw new CairnError(
      'INVALID_KEY',
      `the value has no ${JSON.stringify(field)}, which is part of its key; give it one`,
    )
  })
}

/** The key of `value` in the view under `prefix`. */
export function keyInView(fields: readonly string[], prefix: readonly KeyPart[], value: unknown): Key {
  const whole = wholeKeyOf(fields, prefix, value)
  // This also refuses a part that no key can have.
  encodeKey(whole)
  const start = prefix.length > 0 ? encodeKey(prefix) : undefined
  if (start && (prefix.length >= whole.length || !encodeKey(whole.slice(0, prefix.length)).equals(start))) {
    throw new CairnError(
      'INVALID_KEY',
      `the value names the key ${showKey(whole)}, which is not under ${showKey(prefix)}; save it through its own view, or the whole store`,
      { key: whole },
    )
  }
  const rest = whole.slice(prefix.length)
  return rest.length === 1 ? rest[0] : rest
}
