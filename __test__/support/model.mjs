// What the documentation says of keys and ranges, written without reference to their encoding.
import { randomInt } from 'node:crypto'
import fc from 'fast-check'
import { bytes, volume } from './checks.mjs'

export const drawSeed = () => (process.env.SEED ? Number(process.env.SEED) : randomInt(2 ** 31))
export const seed = drawSeed()

/** Every mode draws cases of its own, so each usually takes a share of `soakRuns`. */
export async function holds(t, soakRuns, property) {
  const numRuns = volume(Math.ceil(soakRuns / 4), soakRuns)
  const own = drawSeed()
  t.log(`SEED=${own}`)
  await t.notThrowsAsync(fc.assert(property, { seed: own, numRuns, includeErrorInReport: true }))
}

const TYPE_ORDER = ['object', 'string', 'bigint', 'number', 'boolean']
export const partsOf = (key) => (Array.isArray(key) ? key : [key])

function compareParts(a, b) {
  if (typeof a !== typeof b) return TYPE_ORDER.indexOf(typeof a) - TYPE_ORDER.indexOf(typeof b)
  if (typeof a === 'string' || typeof a === 'object') return Buffer.compare(Buffer.from(a), Buffer.from(b))
  return Number(a > b) - Number(a < b)
}

export function compareKeys(left, right) {
  const [a, b] = [partsOf(left), partsOf(right)]
  for (let index = 0; index < Math.min(a.length, b.length); index++) {
    const order = compareParts(a[index], b[index])
    if (order !== 0) return order
  }
  return a.length - b.length
}

/** The form in which a key comes back. */
export function canonical(key) {
  const parts = partsOf(key).map((part) => (Object.is(part, -0) ? 0 : part))
  return parts.length === 1 ? parts[0] : parts
}

function hasPrefix(key, prefix) {
  const parts = partsOf(key)
  if (Array.isArray(prefix)) {
    return parts.length > prefix.length && compareKeys(parts.slice(0, prefix.length), prefix) === 0
  }
  const start = Buffer.from(prefix)
  return typeof parts[0] === typeof prefix && Buffer.from(parts[0]).subarray(0, start.length).equals(start)
}

export function inRange(key, { gt, gte, lt, lte, prefix }) {
  return (
    (gt === undefined || compareKeys(key, gt) > 0) &&
    (gte === undefined || compareKeys(key, gte) >= 0) &&
    (lt === undefined || compareKeys(key, lt) < 0) &&
    (lte === undefined || compareKeys(key, lte) <= 0) &&
    (prefix === undefined || hasPrefix(key, prefix))
  )
}

/** A store as a sorted array of `[key, value]`. */
export class Model {
  constructor(rows = []) {
    this.rows = rows
  }

  copy() {
    return new Model(this.rows)
  }

  get(key) {
    return this.rows.find(([other]) => compareKeys(key, other) === 0)?.[1]
  }

  put(key, value) {
    this.delete(key)
    this.rows = [...this.rows, [canonical(key), value]].toSorted(([a], [b]) => compareKeys(a, b))
  }

  delete(key) {
    const existed = this.get(key) !== undefined
    this.rows = this.rows.filter(([other]) => compareKeys(key, other) !== 0)
    return existed
  }

  clear(range) {
    this.rows = this.rows.filter(([key]) => !inRange(key, range))
  }

  entries(range = {}) {
    const rows = this.rows.filter(([key]) => inRange(key, range))
    return (range.reverse ? rows.toReversed() : rows).slice(0, range.limit)
  }
}

// Tiny alphabets make keys collide, prefix one another and hit the bytes that need escaping.
const nearString = fc.string({ unit: fc.constantFrom('a', 'b', '\0', 'ÿ', '\uffff', '😀'), maxLength: 2 })
const nearBytes = fc.array(fc.constantFrom(0, 1, 255), { maxLength: 2 }).map((list) => bytes(...list))
const nearPart = fc.oneof(nearString, nearBytes, fc.constantFrom(-1n, 0n, 255n, -1, -0, 0, 1.5, false, true))
const anyPart = fc.oneof(
  nearPart,
  fc.string({ unit: 'binary', maxLength: 40 }),
  fc.uint8Array({ maxLength: 40 }),
  fc.bigInt({ min: -(2n ** 130n), max: 2n ** 130n }),
  fc.double({ noNaN: true }),
  fc.integer(),
)
const keyOf = (part) => fc.oneof(part, fc.array(part, { minLength: 1, maxLength: 3 }))

export const anyKey = keyOf(anyPart)
export const nearKey = keyOf(nearPart)

const maybe = (field, value) => fc.record({ [field]: value }, { noNullPrototype: true, requiredKeys: [] })
const merged = (...records) => fc.tuple(...records).map((list) => Object.assign({}, ...list))
const between = merged(
  fc.oneof(maybe('gt', nearKey), maybe('gte', nearKey)),
  fc.oneof(maybe('lt', nearKey), maybe('lte', nearKey)),
)
const prefixed = maybe(
  'prefix',
  fc.oneof(nearString, nearBytes, fc.array(nearPart, { minLength: 1, maxLength: 2 })),
)

export const anyBounds = fc.oneof(between, prefixed, merged(between, prefixed))
export const anyScan = merged(
  anyBounds,
  maybe('reverse', fc.boolean()),
  maybe('limit', fc.integer({ min: 1, max: 8 })),
)
