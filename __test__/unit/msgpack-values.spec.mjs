import { deepStrictEqual } from 'node:assert'
import { runInNewContext } from 'node:vm'
import test from 'ava'
import fc from 'fast-check'
import { fixture, nested, VALUE_LIMIT } from './coder-fixture.mjs'

const AWKWARD = `[
  null, true, '', 0, -0, NaN, Infinity, -Infinity, 2 ** 53, 0.1, [undefined], { a: undefined }, {}, [],
  ...[31, 63, 127, 255, 65535, 2 ** 31, 2 ** 32].flatMap((n) => [n, n + 1, -n, -n - 1, -n - 2]),
  ...[0n, 2n ** 63n, 2n ** 64n, 7n ** 50000n].flatMap((n) => [n, n - 1n, -n, -n - 1n]),
  ...[15, 31, 32, 64, 65, 255, 256, 65535, 65536].flatMap((n) => ['a'.repeat(n), 'é'.repeat(n), Array(n).fill(n)]),
  '\\ud800', 'a'.repeat(100) + '\\udc00', '\\ufeff' + 'a'.repeat(100), { '\\ud800': 1 }, { '\\ufeffa': 1 },
  new Date(0), new Date(-1), new Date(8.64e15), new Date(-8.64e15), /a\\/[b]/giu,
  new Map([[{ a: 1 }, new Set([1n, undefined])], [NaN, new Date(1)]]), new Map(), new Set(),
  new ArrayBuffer(3), new DataView(Uint8Array.of(1, 2, 3).buffer, 1), Uint8Array.of(), Int16Array.of(1, 2, 3).subarray(1),
  ...[Uint8Array, Uint8ClampedArray, Int8Array, Uint16Array, Int16Array, Uint32Array, Int32Array, Float32Array,
    Float64Array].map((Type) => Type.of(1, -2, 300.5)),
  BigInt64Array.of(-1n), BigUint64Array.of(1n),
  JSON.parse('{ "a": 1, "__proto__": { "admin": true } }'), Object.assign(Object.create(null), { a: 1 }),
  { constructor: 1 }, { constructor: { name: 'Map' } }, { hasOwnProperty: 1 }, { toJSON: 1 }, { __keys__: 1 },
  { '': 1, 'a b': 2, '"}': 3, 7: 4 }, { name: 'MessagePack 0xC1' },
]`

for (const [realm, make] of [
  ['this realm', () => new Function(`return ${AWKWARD}`)()],
  ['another realm', () => runInNewContext(AWKWARD)],
]) {
  test(`awkward values from ${realm} come back exactly`, (t) => {
    const expected = new Function(`return ${AWKWARD}`)()
    const { roundTrip } = fixture('msgpack')
    // Several rounds, since a shape is stored by name at first, then by number, then read by compiled code.
    for (const start of [0, 1, 200, 0, 1, 200, 0, 1]) {
      make().forEach((value, i) => t.notThrows(() => deepStrictEqual(roundTrip(value, start), expected[i])))
      t.notThrows(() => deepStrictEqual(roundTrip(make(), start), expected))
    }
  })
}

test('an invalid Date stays invalid, and a Buffer stays a Buffer with memory of its own', (t) => {
  const [date, buffer, plain] = fixture().roundTrip([new Date(NaN), Buffer.from('ab'), Uint8Array.of(1)])
  t.true(date instanceof Date && Number.isNaN(date.getTime()))
  t.true(Buffer.isBuffer(buffer) && !Buffer.isBuffer(plain))
  t.deepEqual([buffer.toString(), buffer.buffer.byteLength, plain.buffer.byteLength], ['ab', 2, 1])
})

test('generated values come back exactly, at any offset', (t) => {
  const unit = fc.oneof(fc.nat(127), fc.nat(0xffff), fc.constantFrom(0xc1, 0xfeff, 0xd83d, 0xde00))
  const text = fc.oneof(
    fc.string({ maxLength: 80, size: 'max' }),
    fc.array(unit).map((units) => String.fromCharCode(...units)),
  )
  const values = fc.anything({
    key: fc.oneof(fc.constantFrom('a', 'b', 'c', '1', '__proto__', 'constructor'), text),
    values: [
      text,
      fc.double(),
      fc.integer(),
      fc.bigInt(),
      fc.date({ noInvalidDate: true }),
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      fc.constantFrom(null, undefined, true, false),
    ],
    withMap: true,
    withSet: true,
    withNullPrototype: true,
    withTypedArray: true,
  })
  const property = fc.property(fc.array(values), fc.nat(300), (list, start) => {
    const { write, read } = fixture()
    const all = [list, ...list.filter((value) => value !== undefined)]
    all.map(write).forEach((stored, i) => deepStrictEqual(read(stored, start), all[i]))
  })
  t.notThrows(() => fc.assert(property, { seed: 20_260_302, numRuns: 1500 }))
})

test('the stored bytes are those that the manual gives', (t) => {
  const { write, read, dictionaries } = fixture()
  for (const [value, hex] of [
    [{ id: 64, name: 'é' }, '40cc40a2c3a9'],
    [[null, false, true, 63, -1, 1.5, {}], '97c0c2c33fffcb3ff800000000000080'],
    [Buffer.of(1), 'c40101'],
    [-2n, 'd3fffffffffffffffe'],
    [[undefined], 'c19192c100'],
    [new Date(1000), 'c193c101cd03e8'],
    [new Map([[1, 2]]), 'c194c1020102'],
    [new Set([1]), 'c193c10301'],
    [-(2n ** 64n), 'c194c104c3c409010000000000000000'],
    [/a/g, 'c194c105a161a167'],
    ['\ud800', 'c193c106c40200d8'],
    [{ ['__proto__']: 1 }, 'c194c107a95f5f70726f746f5f5f01'],
    [Object.create(null), 'c193c10880'],
    [new ArrayBuffer(1), 'c193c110c40100'],
    [Uint16Array.of(1), 'c193c115c4020100'],
    [BigInt64Array.of(1n), 'c193c11cc4080100000000000000'],
  ]) {
    const stored = write(value)
    t.is(stored.bytes.toString('hex'), hex)
    t.notThrows(() => deepStrictEqual(read(stored), value))
  }
  t.is(Buffer.from(dictionaries.largest()).toString(), '[["id","name"]]')
})

test('class instances become plain, holes become undefined, and shared objects become copies', (t) => {
  class Point {
    x = 1
  }
  const shared = { a: 1 }
  const back = fixture().roundTrip([new Point(), Object.assign([], { 1: 1 }), shared, shared])
  t.deepEqual(back, [{ x: 1 }, [undefined, 1], shared, shared])
  t.not(back[2], back[3])
})

test('what cannot come back is refused, with its path', (t) => {
  class Money {
    toJSON() {}
  }
  const { write } = fixture()
  const hidden = [new URL('a:b'), Promise.resolve(), new WeakMap(), new Error('e'), Object(1), new Money()]
  for (const bad of [() => {}, Symbol('s'), new SharedArrayBuffer(1), new Proxy(new Map(), {}), ...hidden]) {
    t.throws(() => write(bad), { code: 'INVALID_VALUE' })
    t.throws(() => write({ a: [0, { 'b c': new Map([[1, new Set([bad])]]) }] }), {
      code: 'INVALID_VALUE',
      message: /value\.a\[1]\["b c"]\.values\(\)\[0]\.values\(\)\[0] /,
    })
  }
  t.throws(() => write({ toJSON() {} }), { code: 'INVALID_VALUE', message: /value\.toJSON is a function/ })
})

test('a getter that throws is the cause of the refusal', (t) => {
  const cause = new Error('no')
  const value = {
    get a() {
      throw cause
    },
  }
  t.is(t.throws(() => fixture().write(value), { code: 'INVALID_VALUE', message: /value\.a/ }).cause, cause)
})

test('a cycle is named as one, even when it reaches the size limit first', (t) => {
  for (const padding of ['', 'a'.repeat(VALUE_LIMIT / 3)]) {
    const parent = { padding, children: [] }
    parent.children.push({ parent })
    const message = /value\.children\[0]\.parent is a cycle back to value;/
    t.throws(() => fixture().write(parent), { code: 'INVALID_VALUE', message })
  }
})

test('every kind of container may nest 256 levels and no more', (t) => {
  const { roundTrip } = fixture()
  const wraps = [(v) => [v], (v) => ({ v }), (v) => new Map([[1, v]]), (v) => new Set([v])]
  for (const wrap of [...wraps, (v) => ({ ['__proto__']: v })]) {
    t.notThrows(() => deepStrictEqual(roundTrip(nested(256, wrap)), nested(256, wrap)))
    t.throws(() => roundTrip(nested(257, wrap)), { code: 'INVALID_VALUE', message: /256 levels/ })
  }
})

test('the size limit is exact, and stops values that only expand when written', (t) => {
  const { write, read } = fixture()
  const stored = write('a'.repeat(VALUE_LIMIT - 5))
  t.deepEqual([stored.bytes.length, read(stored).length], [VALUE_LIMIT, VALUE_LIMIT - 5])
  for (const value of [
    'a'.repeat(VALUE_LIMIT - 4),
    'é'.repeat(VALUE_LIMIT / 2),
    'a'.repeat(500_000_000),
    new Uint8Array(VALUE_LIMIT),
    Object.assign([], { length: 2 ** 32 - 1 }),
    nested(60, (inner) => [inner, inner, 'a'.repeat(10_000)]),
  ]) {
    t.throws(() => write(value), { code: 'VALUE_TOO_LARGE' })
  }
})
