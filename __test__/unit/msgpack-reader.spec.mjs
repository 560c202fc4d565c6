import { deepStrictEqual } from 'node:assert'
import { isUtf8 } from 'node:buffer'
import test from 'ava'
import fc from 'fast-check'
import { C1, Unpackr } from 'msgpackr'
import { createCoder } from '../../dist/src/encoding/codec/index.js'
import { readText } from '../../dist/src/encoding/codec/text.js'
import { fixture, memoryDictionaries, nested } from './coder-fixture.mjs'

const check = (t, property, numRuns) => t.notThrows(() => fc.assert(property, { seed: 7, numRuns }))

test('msgpackr reads the bytes that we write', (t) => {
  const unpack = (value) => {
    const { write, dictionaries } = fixture()
    const { bytes, dictionary } = write(value)
    const structures = dictionary === 0 ? [] : JSON.parse(Buffer.from(dictionaries.find(dictionary)))
    return new Unpackr({ structures, mapsAsObjects: true }).unpack(bytes.subarray(bytes[0] === 0xc1 ? 1 : 0))
  }
  const text = fc.string({ unit: 'binary' }).map((string) => `a${string}`)
  const values = fc.anything({ key: text, values: [text, fc.double(), fc.integer(), fc.boolean()] })
  const property = fc.property(values, (value) => deepStrictEqual(unpack(value), value))
  check(t, property, 500)
  t.deepEqual(unpack({ at: new Date(5) }), { at: [C1, 1, 5] })
})

test('text of every length is read as Node reads it, and refused unless it is UTF-8', (t) => {
  const agrees = (bytes) => {
    const source = Buffer.from([0xe0, ...bytes, 0x80, 0x80, 0x80])
    const expected = isUtf8(Buffer.from(bytes)) ? Buffer.from(bytes).toString() : undefined
    return readText(source, 1, 1 + bytes.length) === expected
  }
  for (const first of ['', 'é', '語', '😀', '\ufeff', '\ufffd']) {
    for (let size = 0; size <= 30; size++) {
      t.true(agrees(Buffer.from(first + 'abcdefghijklmnopqrstuvwxyz0123'.slice(0, size))))
    }
  }
  const edges = [0x7f, 0x80, 0x8f, 0x90, 0x9f, 0xa0, 0xbf, 0xc0]
  const tails = [[], [0x80], [0xbf, 0xbf], [0x41], [0x80, 0x41], Array(30).fill(0x41)]
  for (let lead = 0x80; lead < 0x100; lead++) {
    t.true(edges.every((edge) => tails.every((tail) => agrees([lead, edge, ...tail]))))
  }
})

test('malformed bytes are refused with the reason', (t) => {
  const { read, dictionaries } = fixture()
  const dictionary = dictionaries.offer(Buffer.from('[["a"]]'))
  for (const [message, ...cases] of [
    [/cut short/, 'c1', '40', 'ddffffffff01', 'dfffffffff', 'dbffffffff', 'c6ffffffff', 'cb00'],
    [/left over/, '0101'],
    [/no shape 1/, '4101'],
    [/starts no value/, 'c1c1', '91c1', 'd40000'],
    [/not UTF-8/, 'a1ff'],
    [/field name/, '810101'],
    [/too deep/, ...['40', '91', '81a0', '93c108'].map((level) => level.repeat(100_000))],
    [/wrong payload/, '92c101', '93c101a0', '93c10201', '94c1070101', '93c10890', '93c110ce7fffffff'],
    [/unknown tag/, '93c13fc400'],
  ]) {
    for (const hex of cases) t.throws(() => read({ bytes: Buffer.from(hex, 'hex'), dictionary }), { message })
  }
})

test('what follows a damaged value has no effect on how it is read', (t) => {
  const coder = createCoder('msgpack', memoryDictionaries())
  const good = Buffer.from(coder.encode({ a: ['é', 1.5, 300, -70_000, 2n], b: new Set([Buffer.of(1), {}]) }))
  const outcome = (bytes, fill) => {
    try {
      return coder.decode(Buffer.concat([bytes, Buffer.alloc(300, fill)]), 0, bytes.length, coder.dictionary)
    } catch (error) {
      return error.message
    }
  }
  const property = fc.property(fc.nat(good.length - 1), fc.nat(255), fc.nat(9), (at, byte, cut) => {
    const bytes = good.with(at, byte).subarray(0, good.length - cut)
    deepStrictEqual(outcome(bytes, 0), outcome(bytes, 0xc1))
  })
  check(t, property, 3000)
})

test('field names in a stored table are only ever data', (t) => {
  const { read, dictionaries } = fixture()
  for (const name of ['__proto__', '": 1, "b', '\\', '\u2028', '*/}`']) {
    const dictionary = dictionaries.offer(Buffer.from(JSON.stringify([[name]])))
    t.deepEqual(Object.entries(read({ bytes: Buffer.of(0x40, 0x80), dictionary })), [[name, {}]])
  }
})

test('the deepest value that can be written can be read', (t) => {
  const wrap = (inner) => Object.assign(Object.create(null), { inner, at: new Date(1) })
  t.notThrows(() => deepStrictEqual(fixture().roundTrip(nested(256, wrap)), nested(256, wrap)))
})
