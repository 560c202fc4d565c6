import { runInNewContext } from 'node:vm'
import test from 'ava'
import fc from 'fast-check'
import protobufjs from 'protobufjs'
import { codecName, protobuf } from '../../dist/src/encoding/codec/index.js'
import { fixture, nested, VALUE_LIMIT } from './coder-fixture.mjs'

const RUNS = { seed: 20_260_303, numRuns: 500 }
const identity = { name: 'identity', encode: (value) => value, decode: (bytes) => bytes }
const User = protobufjs
  .parse(
    `syntax = "proto3"; package app;
     message Pet { string name = 1; }
     message User { string name = 1; int32 age = 2; bytes photo = 3; repeated Pet pets = 4; int64 id = 5; }`,
  )
  .root.lookupType('app.User')

test('codecs are named by their option', (t) => {
  const options = [undefined, 'msgpack', 'json', 'string', 'bytes', 'v8', identity, protobuf(User)]
  const names = ['msgpack', 'msgpack', 'json', 'string', 'bytes', 'v8', 'identity', 'protobuf:app.User']
  t.deepEqual(options.map(codecName), names)
})

test('an option that is no codec is refused', (t) => {
  const misnamed = ['json', '', 7, 'é'.repeat(128), '\ud800'].map((name) => ({ ...identity, name }))
  for (const option of ['JSON', 'toString', null, 1, {}, { ...identity, decode: 1 }, User, ...misnamed]) {
    t.throws(() => codecName(option), { code: 'INVALID_OPTION' })
  }
  for (const type of [undefined, {}, identity]) t.throws(() => protobuf(type), { code: 'INVALID_OPTION' })
})

for (const [option, values] of [
  ['json', fc.jsonValue({ stringUnit: 'binary' }).map((value) => JSON.parse(JSON.stringify(value)))],
  ['string', fc.oneof(fc.string({ unit: 'binary' }), fc.constantFrom('', '\ufeffa', '€'.repeat(30_000)))],
  ['bytes', fc.uint8Array()],
  ['v8', fc.array(fc.anything({ withBigInt: true, withMap: true, withSet: true, withTypedArray: true }))],
  [identity, fc.uint8Array()],
]) {
  const name = codecName(option)

  test(`the ${name} codec gives back generated values, which alias nothing`, (t) => {
    const { roundTrip } = fixture(option)
    const property = fc.property(values, fc.nat(9), (value, start) => {
      t.deepEqual(roundTrip(value, start), value)
    })
    fc.assert(property, RUNS)
  })

  test(`the ${name} codec refuses undefined, functions, symbols and oversized values`, (t) => {
    const { write } = fixture(option)
    for (const value of [undefined, () => {}, Symbol('s')])
      t.throws(() => write(value), { code: 'INVALID_VALUE' })
    const binary = name === 'bytes' || name === 'identity'
    const huge = binary ? new Uint8Array(VALUE_LIMIT + 1) : '€'.repeat(VALUE_LIMIT / 2 + 1)
    t.throws(() => write(huge), { code: 'VALUE_TOO_LARGE' })
  })
}

for (const name of ['json', 'v8']) {
  test(`the ${name} codec refuses cycles and more than 256 levels`, (t) => {
    const { write, roundTrip } = fixture(name)
    const cycle = { list: [] }
    cycle.list.push(cycle)
    const shared = nested(200)
    const sharedTooDeep = [shared, nested(99, (inner) => [inner === 1 ? shared : inner])]
    for (const value of [cycle, nested(257), nested(257, (v) => ({ v })), nested(100_000), sharedTooDeep]) {
      t.throws(() => write(value), { code: 'INVALID_VALUE' })
    }
    for (const value of [nested(256), ['\\', '"' + '['.repeat(600)]]) t.deepEqual(roundTrip(value), value)
  })
}

test('the json codec follows JSON.stringify', (t) => {
  const { roundTrip } = fixture('json')
  const value = { date: new Date(0), gone: undefined, nan: NaN, map: new Map([[1, 2]]), half: '\ud800' }
  t.deepEqual(roundTrip(value), { date: '1970-01-01T00:00:00.000Z', nan: null, map: {}, half: '\ud800' })
  t.throws(() => roundTrip({ a: 1n }), { code: 'INVALID_VALUE' })
})

test('the v8 codec keeps errors, Buffers and shared references', (t) => {
  const shared = nested(60, (inner) => [inner, inner])
  const [error, buffer, pair] = fixture('v8').roundTrip([new RangeError('far'), Buffer.of(1), shared])
  t.deepEqual([error, buffer], [new RangeError('far'), Buffer.of(1)])
  t.true(pair[0] === pair[1])
  t.throws(() => fixture('v8').write({ a: new WeakMap() }), { code: 'INVALID_VALUE' })
})

test('the string and bytes codecs take only their own type, from any realm', (t) => {
  for (const value of [1, null, Buffer.of(1), 'a\ud800']) {
    t.throws(() => fixture('string').write(value), { code: 'INVALID_VALUE' })
  }
  for (const value of ['a', [1], new Uint16Array(1), new ArrayBuffer(1)]) {
    t.throws(() => fixture('bytes').write(value), { code: 'INVALID_VALUE' })
  }
  t.deepEqual(fixture('bytes').roundTrip(runInNewContext('Uint8Array.of(1)')), Uint8Array.of(1))
})

test('a custom codec that throws or returns the wrong thing is reported', (t) => {
  const cause = new Error('no')
  const encode = () => {
    throw cause
  }
  t.is(t.throws(() => fixture({ ...identity, encode }).write(1), { code: 'INVALID_VALUE' }).cause, cause)
  const eager = fixture({ ...identity, encode: async () => Uint8Array.of() })
  t.throws(() => eager.write(1), { code: 'INVALID_VALUE', message: /returned Promise/ })
  const silent = fixture({ ...identity, decode() {} })
  t.throws(() => silent.roundTrip(Uint8Array.of()), { message: /returned undefined/ })
})

test('protobuf gives plain objects that can be stored again', (t) => {
  const { roundTrip } = fixture(protobuf(User))
  const user = { name: 'Ada', age: 36, photo: Buffer.of(1, 2), pets: [{ name: 'Rex' }] }
  t.deepEqual(roundTrip(user, 3), user)
  t.deepEqual(roundTrip({ age: 0, pets: [], unknown: 1 }), {})
  t.is(String(roundTrip(roundTrip({ id: 2 ** 53 })).id), '9007199254740992')
})

test('protobuf verifies a value before it encodes it', (t) => {
  const { write } = fixture(protobuf(User))
  t.throws(() => write({ pets: [{ name: 1 }] }), {
    code: 'INVALID_VALUE',
    message: /pets\.name: string expected/,
  })
  for (const value of [null, 'a', [], new Map()]) t.throws(() => write(value), { code: 'INVALID_VALUE' })
})
