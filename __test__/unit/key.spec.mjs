import { runInNewContext } from 'node:vm'
import test from 'ava'
import fc from 'fast-check'
import { encodeIndexValue, encodeKey, readKey, showKey } from '../../dist/src/encoding/key/index.js'
import { KEY_ROOM, writeKey } from '../../dist/src/encoding/key/write.js'
import { compareKeys, parts, RUNS } from './key-model.mjs'

const decode = (bytes) => readKey(bytes, 0, bytes.length)

test('keys have the bytes of FoundationDB tuples', (t) => {
  for (const [key, hex] of [
    [Uint8Array.of(1, 0, 255), '010100ffff00'],
    ['a\0é😀', '026100ffc3a9f09f988000'],
    [0n, '14'],
    [255n, '15ff'],
    [256n, '160100'],
    [-1n, '13fe'],
    [-256n, '12feff'],
    [2n ** 64n - 1n, '1cffffffffffffffff'],
    [2n ** 64n, '1d09010000000000000000'],
    [-(2n ** 64n), '0bf6feffffffffffffffff'],
    [1, '21bff0000000000000'],
    [-1, '21400fffffffffffff'],
    [-0, '218000000000000000'],
    [[false, true], '2627'],
    [['a'], '026100'],
  ]) {
    t.is(encodeKey(key).toString('hex'), hex)
  }
})

test('encoded keys sort as the keys do', (t) => {
  const property = fc.property(parts, parts, (a, b) => {
    return Buffer.compare(encodeKey(a), encodeKey(b)) === compareKeys(a, b)
  })
  t.notThrows(() => fc.assert(property, { ...RUNS, numRuns: 30_000 }))
})

test('a key comes back unchanged from the middle of a buffer that is then overwritten', (t) => {
  const buffer = Buffer.alloc(KEY_ROOM + 7)
  const property = fc.property(parts, (key) => {
    buffer.fill(0xff)
    const read = readKey(buffer, 7, writeKey(buffer, 7, key, 0))
    buffer.fill(1)
    const expected = key.map((part) => (part === 0 ? 0 : part))
    t.deepEqual(read, key.length === 1 ? expected[0] : expected)
  })
  fc.assert(property, RUNS)
})

test('keys from another realm and Buffers encode like local ones', (t) => {
  const expected = encodeKey(['a', Uint8Array.of(0, 1)])
  t.deepEqual(encodeKey(runInNewContext('["a", Uint8Array.of(0, 1)]')), expected)
  t.deepEqual(encodeKey(['a', Buffer.of(0, 1)]), expected)
  t.deepEqual(encodeIndexValue(runInNewContext('[new Date(5)]')), encodeIndexValue([new Date(5)]))
})

test('a getter that encodes another key does not disturb the first', (t) => {
  const key = Object.defineProperty(['first'], 1, { get: () => encodeKey('something else').length })
  t.deepEqual(decode(encodeKey(key)), ['first', 16])
})

test('anything that is not a key is refused', (t) => {
  const strings = ['\ud800', 'a\udc00', '\ud800a', '\udc00\ud800']
  const others = [NaN, null, undefined, {}, new Date(0), Symbol('s'), () => {}, new Uint16Array(1), [], ['a']]
  for (const part of [...strings, ...others]) {
    t.throws(() => encodeKey(['a', part]), { code: 'INVALID_KEY' })
    if (!part?.[0] || typeof part === 'string') t.throws(() => encodeKey(part), { code: 'INVALID_KEY' })
  }
})

test('the limit counts encoded bytes and the prefix, exactly', (t) => {
  t.is(encodeKey('a'.repeat(2046)).length, 2048)
  t.is(encodeKey('a'.repeat(2036), 10).length, 2038)
  t.is(decode(encodeKey(1n - 256n ** 255n)), 1n - 256n ** 255n)
  t.throws(() => encodeKey('a'.repeat(2037), 10), { code: 'KEY_TOO_LARGE', message: /prefix takes 10/ })
  t.throws(() => encodeKey(true, 2048), { code: 'KEY_TOO_LARGE' })
})

test('an oversized key is refused without a write past the promised room', (t) => {
  const buffer = Buffer.alloc(2 * KEY_ROOM, 0xaa)
  for (const key of [
    'a'.repeat(2047),
    '€'.repeat(2048),
    new Uint8Array(2048),
    'a'.repeat(500_000_000),
    256n ** 255n,
    ['a'.repeat(2046), 256n ** 254n],
    Object.assign([], { length: 2 ** 32 - 1 }),
  ]) {
    t.throws(() => writeKey(buffer, 0, key, 0), { code: 'KEY_TOO_LARGE' })
  }
  t.true(buffer.subarray(KEY_ROOM).every((byte) => byte === 0xaa))
})

test('damaged bytes are either refused or the one encoding of some key', (t) => {
  const property = fc.property(parts, fc.nat(), fc.nat(255), fc.nat(3), (key, index, byte, cut) => {
    const whole = encodeKey(key)
    whole[index % whole.length] = byte
    const end = Math.max(0, whole.length - cut)
    let read
    try {
      read = readKey(whole, 0, end)
    } catch (error) {
      return error.code === 'CORRUPTED'
    }
    return encodeKey(read).equals(whole.subarray(0, end))
  })
  t.notThrows(() => fc.assert(property, { ...RUNS, numRuns: 20_000 }))
  for (const hex of [
    '',
    '0261',
    '02ff00',
    '1500',
    '13ff',
    '1d0101',
    '1d',
    '217fffffffffffffff',
    '40',
    '26ff',
  ]) {
    t.throws(() => decode(Buffer.from(hex, 'hex')), { code: 'CORRUPTED' }, hex)
  }
})

test('index values put Dates in time order after every other type', (t) => {
  const values = ['z', Infinity, true, new Date(-8.64e15), new Date(-1), new Date(0), new Date(8.64e15)]
  const encoded = values.map((value) => encodeIndexValue([value]))
  t.deepEqual(encoded.toReversed().sort(Buffer.compare), encoded)
  t.deepEqual(encodeIndexValue(['a', 1n]), encodeKey(['a', 1n]))
})

test('an index value with a part of no key type is left out, and an oversized one is refused', (t) => {
  for (const part of [undefined, null, NaN, {}, ['a'], '\ud800', new Date(NaN)]) {
    t.is(encodeIndexValue([part]), undefined)
    t.is(encodeIndexValue(['a'.repeat(3000), part]), undefined)
  }
  t.throws(() => encodeIndexValue(['a'.repeat(3000)]), { code: 'KEY_TOO_LARGE' })
})

test('showKey is short and never throws', (t) => {
  t.is(showKey(['a\n', 1, 2n, true, Uint8Array.of(255)]), '["a\\n", 1, 2n, true, <bytes ff>]')
  const { proxy, revoke } = Proxy.revocable({}, {})
  revoke()
  const long = ['a'.repeat(1e6), new Uint8Array(1e6), 1n << 100_000n, Array.from({ length: 1e4 })]
  for (const key of [proxy, Object.create(null), Symbol('s'), new Date(NaN), ...long]) {
    t.true(showKey(key).length < 100)
  }
})
