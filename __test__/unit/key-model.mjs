// What keys mean, stated without their encoding.

import fc from 'fast-check'

export const RUNS = { seed: 20_260_301, numRuns: 5000 }

// Small alphabets of boundary values, so that generated keys often share a prefix.
const letters = ['\0', '\x01', 'a', 'b', '\x7f', '\x80', 'ÿ', '\u07ff', '\u0800', '\ufeff', '\ufffd', '😀']
export const text = fc.string({ unit: fc.constantFrom(...letters), maxLength: 3 })
export const bytes = fc
  .array(fc.constantFrom(0, 1, 254, 255), { maxLength: 3 })
  .map((b) => Uint8Array.from(b))
const nearPowerOf256 = fc
  .tuple(fc.integer({ min: 0, max: 254 }), fc.bigInt(-1n, 1n), fc.constantFrom(1n, -1n))
  .map(([size, step, sign]) => sign * (256n ** BigInt(size) + step))

export const part = fc.oneof(
  text,
  bytes,
  fc.string({ unit: 'binary', maxLength: 60, size: 'max' }),
  fc.string({ unit: 'binary-ascii', maxLength: 60, size: 'max' }),
  fc.bigInt(-(2n ** 72n), 2n ** 72n),
  nearPowerOf256,
  fc.double({ noNaN: true }),
  fc.integer({ min: -2, max: 2 }),
  fc.boolean(),
)
export const parts = fc.array(part, { minLength: 1, maxLength: 3 })

const rank = (value) => ['object', 'string', 'bigint', 'number', 'boolean'].indexOf(typeof value)

function comparePart(a, b) {
  if (rank(a) !== rank(b)) return Math.sign(rank(a) - rank(b))
  if (rank(a) < 2) return Buffer.compare(Buffer.from(a), Buffer.from(b))
  return a < b ? -1 : a > b ? 1 : 0
}

export function compareKeys(a, b) {
  for (let i = 0; i < a.length && i < b.length; i++) {
    const order = comparePart(a[i], b[i])
    if (order !== 0) return order
  }
  return Math.sign(a.length - b.length)
}

export function isBelow(key, prefix) {
  return key.length > prefix.length && compareKeys(key.slice(0, prefix.length), prefix) === 0
}

export function isInRange(key, { gt, gte, lt, lte, prefix }) {
  if (gt && compareKeys(key, gt) <= 0) return false
  if (gte && compareKeys(key, gte) < 0) return false
  if (lt && compareKeys(key, lt) >= 0) return false
  if (lte && compareKeys(key, lte) > 0) return false
  if (prefix === undefined) return true
  if (Array.isArray(prefix)) return isBelow(key, prefix)
  return rank(key[0]) === rank(prefix) && comparePart(key[0].slice(0, prefix.length), prefix) === 0
}
