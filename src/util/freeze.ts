import { isPlain } from './clone.js'

/** Freezes plain objects and arrays, deeply. False when the value holds anything else that can change. */
export function freeze(value: unknown): boolean {
  return typeof value !== 'object' || value === null || freezeObject(value, { again: undefined })
}

/** Only what is frozen already can have been met before, so a tree needs no set. */
function freezeObject(value: object, met: { again: Set<object> | undefined }): boolean {
  if (!isPlain(value)) return false
  if (Object.isFrozen(value)) {
    if (met.again?.has(value)) return true
    ;(met.again ??= new Set()).add(value)
  }
  const fields: unknown[] = Object.values(value)
  Object.freeze(value)
  let whole = true
  for (const field of fields) {
    if (typeof field === 'object' && field !== null) whole = freezeObject(field, met) && whole
  }
  return whole
}
