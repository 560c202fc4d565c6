import { execFileSync } from 'node:child_process'
import test from 'ava'
import { createCoder } from '../../dist/src/encoding/codec/index.js'
import { fixture, memoryDictionaries } from './coder-fixture.mjs'

const tableOf = (dictionaries) => JSON.parse(Buffer.from(dictionaries.largest()))

function runChild(script, env = {}) {
  const fixtureUrl = JSON.stringify(new URL('coder-fixture.mjs', import.meta.url))
  const source = `import { fixture } from ${fixtureUrl}\n${script}`
  const options = { env: { ...process.env, ...env }, encoding: 'utf8' }
  return JSON.parse(
    execFileSync(process.execPath, ['--expose-gc', '--input-type=module', '-e', source], options),
  )
}

test('only a value with a shape names a table, and nothing is loaded before the first use', (t) => {
  t.notThrows(() => createCoder('msgpack', {}))
  const { write } = fixture()
  t.not(write({ a: 1 }).dictionary, 0)
  t.is(write(['a', {}]).dictionary, 0)
})

test('a restart goes on from the largest table and adds none', (t) => {
  const dictionaries = memoryDictionaries()
  for (let restart = 0; restart < 5; restart++) {
    const values = [{ a: 1 }, { b: 1 }, { c: 1 }]
    const { roundTrip } = fixture('msgpack', dictionaries)
    for (const value of restart % 2 ? values.toReversed() : values) t.deepEqual(roundTrip(value), value)
  }
  t.is(dictionaries.tables.size, 3)
})

test('writers that give one number to different shapes read each other right', (t) => {
  const dictionaries = memoryDictionaries()
  const [left, right] = [fixture('msgpack', dictionaries), fixture('msgpack', dictionaries)]
  left.write(0)
  right.write(0)
  const [a, b] = [left.write({ a: 1 }), right.write({ b: 1 })]
  t.deepEqual(a.bytes, b.bytes)
  for (let i = 0; i < 6; i++) t.deepEqual([left.read(a), left.read(b)], [{ a: 1 }, { b: 1 }])
})

test('a failed encode or a failed offer leaves the table and its name in step', (t) => {
  const { write, roundTrip, dictionaries } = fixture()
  write({ a: 1 })
  t.throws(() => write({ b: { c: Symbol('s') } }), { code: 'INVALID_VALUE' })
  t.deepEqual(roundTrip({ c: 1 }), { c: 1 })
  const { offer } = dictionaries
  dictionaries.offer = undefined
  t.throws(() => write({ d: 1 }), { instanceOf: TypeError })
  dictionaries.offer = offer
  t.deepEqual(roundTrip({ d: 1 }), { d: 1 })
})

test('a getter may encode, fail and decode in the middle of an encode, and runs once', (t) => {
  const { write, read, roundTrip } = fixture()
  const inner = []
  const value = {
    before: { x: new Date(1) },
    get during() {
      inner.push(write({ fresh: 'a'.repeat(10_000) }))
      t.throws(() => write({ other: Symbol('s') }), { code: 'INVALID_VALUE' })
      return roundTrip(7)
    },
    after: [1],
  }
  t.deepEqual(roundTrip(value), { before: { x: new Date(1) }, during: 7, after: [1] })
  t.deepEqual(
    inner.map((stored) => read(stored)),
    [{ fresh: 'a'.repeat(10_000) }],
  )
})

test('a getter that changes its containers cannot shift fields or items', (t) => {
  const map = new Map()
  const object = {
    get a() {
      delete object.b
      object.d = 4
      map.set('late', 1)
      return 1
    },
    b: 2,
    c: 3,
  }
  t.deepEqual(fixture().roundTrip([map.set(0, object), 9]), [new Map([[0, { a: 1, b: undefined, c: 3 }]]), 9])
})

test('objects used as maps leave room for the shapes that recur', (t) => {
  const { roundTrip, dictionaries } = fixture()
  for (let i = 0; i < 5000; i++) t.deepEqual(roundTrip({ [`k${i}`]: i }), { [`k${i}`]: i })
  for (let i = 0; i < 3; i++) roundTrip({ id: i })
  t.deepEqual(tableOf(dictionaries).slice(8), [['id']])
})

test('a table stops at 64 shapes or 16 KiB, and later shapes still come back', (t) => {
  for (const nameLength of [1, 1000]) {
    const { write, read, dictionaries } = fixture()
    const values = Array.from({ length: 1600 }, (_, i) => ({ ['k'.repeat(nameLength) + (i >> 3)]: i }))
    t.deepEqual(
      values.map(write).map((stored) => read(stored)),
      values,
    )
    t.is(tableOf(dictionaries).length, nameLength === 1 ? 64 : 16)
    t.true(dictionaries.tables.size <= 64)
  }
})

test('a reader copes with more tables than it caches', (t) => {
  const { read, dictionaries } = fixture()
  for (let i = 0; i < 1200; i++) {
    const dictionary = dictionaries.offer(Buffer.from(`[["k${i % 600}"]]`))
    t.deepEqual(read({ bytes: Buffer.of(0x40, 1), dictionary }), { [`k${i % 600}`]: 1 })
  }
})

test('a missing or malformed table is corruption, and a cut value is an error', (t) => {
  const { write, read, dictionaries } = fixture()
  const { bytes, dictionary } = write({ a: 'text', b: [1.5, new Date(1)] })
  for (let size = 0; size < bytes.length; size++) {
    for (const start of [0, 5]) t.throws(() => read({ bytes: bytes.subarray(0, size), dictionary }, start))
  }
  for (const name of [1234, dictionaries.offer(Buffer.from('[[1]]')), dictionaries.offer(Buffer.from('['))]) {
    t.throws(() => read({ bytes, dictionary: name }), { code: 'CORRUPTED' })
  }
})

test('values come back exactly where code generation is disallowed', (t) => {
  const texts = ['\ufeff' + 'a'.repeat(200), 'a\ufeff'.repeat(99), 'é😀'.repeat(5), 'é😀'.repeat(99)]
  const value = [{ texts, constructor: { a: 1 } }, Object.fromEntries(texts.map((text) => [text, 1]))]
  const script = `console.log(JSON.stringify(fixture().roundTrip(${JSON.stringify(value)})))`
  t.deepEqual(runChild(script, { NODE_OPTIONS: '--disallow-code-generation-from-strings' }), value)
})

test('neither a huge value nor endless shapes stay in memory', (t) => {
  const grown = runChild(`
    const { roundTrip } = fixture()
    const used = () => {
      for (let i = 0; i < 3; i++) gc()
      return process.memoryUsage().heapUsed + process.memoryUsage().external
    }
    const before = used()
    for (let i = 0; i < 100_000; i++) roundTrip({ [String(i).padStart(200, 'k')]: i })
    const huge = () => void roundTrip({ text: 'a'.repeat(30e6), bytes: Buffer.alloc(30e6) })
    huge()
    console.log(used() - before)`)
  t.true(grown < 10e6, `${grown} bytes are still held`)
})
