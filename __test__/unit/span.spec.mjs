import test from 'ava'
import fc from 'fast-check'
import { encodeKey, spanOf } from '../../dist/src/encoding/key/index.js'
import { bytes, isBelow, isInRange, RUNS, text } from './key-model.mjs'

const WHOLE = Buffer.alloc(0)

function holds({ start, end }, key) {
  const encoded = encodeKey(key)
  return encoded.compare(start) >= 0 && encoded.compare(end) < 0
}

test('a whole store spans from nothing to 0xff', (t) => {
  t.deepEqual(spanOf({}, WHOLE), { start: WHOLE, end: Buffer.of(0xff) })
  t.deepEqual(spanOf({ prefix: [] }, WHOLE), spanOf({}, WHOLE))
})

test('whole parts are told apart from strings that continue with a zero', (t) => {
  const keys = ['a', ['a', 'b'], 'a\0', 'a\0b', 'a/b', 'b']
  const found = (range, under = WHOLE) => keys.filter((key) => holds(spanOf(range, under), key))
  t.deepEqual(found({ prefix: ['a'] }), [['a', 'b']])
  t.deepEqual(found({}, encodeKey('a')), [['a', 'b']])
  t.deepEqual(found({ prefix: 'a' }), keys.slice(0, 5))
  t.deepEqual(found({ prefix: 'a\0' }), ['a\0', 'a\0b'])
  t.deepEqual(found({ gt: 'a' }), keys.slice(1))
  t.deepEqual(found({ lte: 'a' }), ['a'])
})

test('a span holds exactly the keys that satisfy every bound', (t) => {
  const few = [
    '',
    'a',
    'a\0',
    'a\0b',
    'b',
    Uint8Array.of(),
    Uint8Array.of(0),
    Uint8Array.of(255),
    0,
    255n,
    true,
  ]
  const part = fc.oneof({ arbitrary: fc.constantFrom(...few), weight: 6 }, text, bytes)
  const key = fc.array(part, { minLength: 1, maxLength: 2 })
  const path = fc.array(part, { maxLength: 2 })
  const rare = (arbitrary) => fc.oneof({ arbitrary: fc.constant(undefined), weight: 2 }, arbitrary)
  const prefix = fc.oneof(path, text, bytes, fc.constantFrom(...few.slice(0, 8)))
  const ranges = fc.record({
    gt: rare(key),
    gte: rare(key),
    lt: rare(key),
    lte: rare(key),
    prefix: rare(prefix),
  })
  const everyKey = few.flatMap((first) => [[first], ...few.map((second) => [first, second])])
  let inside = 0
  const property = fc.property(ranges, path, fc.array(key), (range, under, more) => {
    const span = spanOf(range, under.length > 0 ? encodeKey(under) : WHOLE)
    const keys = [...everyKey, ...more, ...Object.values(range).filter(Array.isArray)]
    const stored = [...keys, ...keys.map((tail) => [...under, ...tail])].filter((full) => full.length > 0)
    const agrees = stored.every((full) => {
      const expected = isBelow(full, under) && isInRange(full.slice(under.length), range)
      if (expected) inside++
      return holds(span, full) === expected
    })
    return agrees && span.start.compare(span.end) <= 0
  })
  fc.assert(property, { ...RUNS, numRuns: 3000 })
  t.true(inside > 10_000)
})

test('falsy bounds are bounds', (t) => {
  for (const key of ['', 0, 0n, false]) {
    t.false(holds(spanOf({ gt: key }, WHOLE), key))
    t.false(holds(spanOf({ lt: key }, WHOLE), key))
    t.true(holds(spanOf({ gte: key, lte: key }, WHOLE), key))
  }
})

test('a bound or prefix that is no key is refused', (t) => {
  for (const range of [{ gt: null }, { lte: [] }, { prefix: 7 }, { prefix: null }, { prefix: [NaN] }]) {
    t.throws(() => spanOf(range, WHOLE), { code: 'INVALID_KEY' })
  }
  t.throws(() => spanOf({ gte: 'a'.repeat(2046) }, encodeKey('a')), { code: 'KEY_TOO_LARGE' })
})
