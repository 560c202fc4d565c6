// An assigned value is copied. This remembers the original, so that `includes(original)` and the like find the copy.
import { isReference } from './values.js'

/** A mark stands for an original, so that a copy does not keep it in memory. */
const marks = new WeakMap<object, symbol>()
const origins = new WeakMap<object, symbol>()

export function noteCopy<T>(original: unknown, copy: T): T {
  if (!isReference(original) || copy === original) return copy
  if (!marks.has(original)) marks.set(original, Symbol())
  origins.set(copy as object, marks.get(original)!)
  return copy
}

export function wasCopied(value: unknown): boolean {
  return marks.has(value as object)
}

export function isCopyOf(original: unknown, item: unknown): boolean {
  return wasCopied(original) && origins.get(item as object) === marks.get(original as object)
}
