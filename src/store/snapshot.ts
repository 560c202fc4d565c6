import { types } from 'node:util'
import { adopt } from '../realm.js'

/** A deep copy of the data in `value`. Instances of other classes are shared, since a copy would not be one. */
export function snapshot(value: unknown, copies = new Map<object, unknown>()): unknown {
  if (typeof value !== 'object' || value === null) return value
  if (copies.has(value)) return copies.get(value)
  if (Buffer.isBuffer(value)) return Buffer.from(value)
  if (types.isDate(value) || ArrayBuffer.isView(value) || types.isArrayBuffer(value))
    return adopt(structuredClone(value))
  const inner = (item: unknown): unknown => snapshot(item, copies)
  const start = <T>(copy: T): T => (copies.set(value, copy), copy)
  if (types.isMap(value))
    return [...value].reduce((map, [key, item]) => map.set(inner(key), inner(item)), start(new Map()))
  if (types.isSet(value))
    return [...value].reduce((set: Set<unknown>, item) => set.add(inner(item)), start(new Set()))
  if (!isPlain(value)) return value
  const copy = start<object>(
    Array.isArray(value) ? [] : Object.create(Object.getPrototypeOf(value) as object | null),
  )
  for (const [name, item] of Object.entries(value)) {
    Object.defineProperty(copy, name, {
      value: inner(item),
      enumerable: true,
      writable: true,
      configurable: true,
    })
  }
  return copy
}

/** Whether it is an array or an object of no class, from any realm. */
export function isPlain(value: object): boolean {
  const prototype: unknown = Object.getPrototypeOf(value)
  return Array.isArray(value) || prototype === null || Object.getPrototypeOf(prototype) === null
}
