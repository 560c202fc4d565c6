// Tells data from instances of classes, in any realm, and copies it.
import { types } from 'node:util'
import { adopt } from './realm.js'

/** Whether it is an array or an object of no class. */
export function isPlain(value: object): boolean {
  const prototype: unknown = Object.getPrototypeOf(value)
  return Array.isArray(value) || prototype === null || Object.getPrototypeOf(prototype) === null
}

/** Defines rather than assigns, so that `__proto__` is a field like any other. */
export function setField(target: object, field: unknown, value: unknown): void {
  Object.defineProperty(target, field as string, {
    value,
    enumerable: true,
    writable: true,
    configurable: true,
  })
}

/** Copies a Date or binary data. An instance of another class is shared, since a copy would not be one. */
export function copyLeaf<T>(value: T): T {
  if (Buffer.isBuffer(value)) return Buffer.from(value) as T
  if (!types.isDate(value) && !ArrayBuffer.isView(value) && !types.isArrayBuffer(value)) return value
  try {
    return adopt(structuredClone(value))
  } catch {
    // Its buffer is detached, which the codec is better placed to report.
    return value
  }
}

/** A deep copy that every codec encodes as it would `value`: shared parts, cycles and holes are kept. */
export function copyData(value: unknown, copies = new Map<object, unknown>()): unknown {
  if (typeof value !== 'object' || value === null) return value
  if (copies.has(value)) return copies.get(value)
  const inner = (item: unknown): unknown => copyData(item, copies)
  const start = <T>(copy: T): T => (copies.set(value, copy), copy)
  if (types.isMap(value))
    return [...value].reduce((map, [key, item]) => map.set(inner(key), inner(item)), start(new Map()))
  if (types.isSet(value))
    return [...value].reduce((set: Set<unknown>, item) => set.add(inner(item)), start(new Set()))
  if (!isPlain(value)) return start(copyLeaf(value))
  const copy = start<object>(
    Array.isArray(value) ? value.slice() : Object.create(Object.getPrototypeOf(value) as object | null),
  )
  for (const [field, item] of Object.entries(value)) setField(copy, field, inner(item))
  return copy
}
