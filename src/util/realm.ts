// Jest runs modules in a realm of their own, while `structuredClone` and `v8.deserialize` make objects
// of Node's. There, such a Date fails `instanceof Date`, and such an object fails `toStrictEqual`.
import { types } from 'node:util'

const isSandboxed = Object.getPrototypeOf(structuredClone({})) !== Object.prototype
const builtins = globalThis as unknown as Record<string, { prototype: object } | undefined>

/** Gives what Node has just cloned or deserialized the classes of the realm that this code runs in. */
export function adopt<T>(fresh: T): T {
  if (!isSandboxed) return fresh
  // A Set visits what is added during the loop, and each object once.
  const pending = new Set<unknown>([fresh])
  for (const value of pending) {
    if (typeof value !== 'object' || value === null) continue
    const { constructor } = Object.getPrototypeOf(value) as object
    const local = builtins[constructor.name]
    if (local) Object.setPrototypeOf(value, local.prototype)
    if (ArrayBuffer.isView(value)) continue
    for (const item of Object.values(value)) pending.add(item)
    if (types.isNativeError(value)) pending.add(value.cause)
    if (types.isMap(value) || types.isSet(value)) value.forEach((item, key) => pending.add(key).add(item))
  }
  return fresh
}
