import { isArrayBuffer, isMap, isSet } from 'node:util/types'

/** The most bytes in a batch, as `estimateBytes` counts them. */
export const BATCH_BYTES = 8 << 20

/** Roughly the bytes that a value holds, to keep batches of big values short. */
export function estimateBytes(value: unknown, seen = new Set<object>()): number {
  if (typeof value === 'string') return 16 + value.length
  if (typeof value !== 'object' || value === null || seen.has(value)) return 16
  if (ArrayBuffer.isView(value) || isArrayBuffer(value)) return 16 + value.byteLength
  seen.add(value)
  let bytes = 16
  for (const item of isMap(value) || isSet(value) ? value : Object.values(value))
    bytes += estimateBytes(item, seen)
  return bytes
}
