import { protobuf } from 'cairnkv'
import protobufjs from 'protobufjs'
import { bytes, contents, plain, rejects, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const jsonValues = ['', 0, false, null, [], {}, -1.5, 'é😀\0', { a: [{ b: { c: [1, null] } }] }]
const richValues = [
  ...jsonValues,
  new Date(1_700_000_000_123),
  new Map([[1, { a: new Set(['x']) }]]),
  new Map([['looks like', 'an object']]),
  new Set([1, 'two']),
  1n,
  -(2n ** 80n),
  2 ** 53 - 1,
  NaN,
  -Infinity,
  bytes(),
  bytes(0, 255),
  Float64Array.of(1.5, -2),
  Int16Array.of(-1, 2),
  { at: new Date(0), nested: { data: Uint32Array.of(7) } },
]
const samples = {
  msgpack: richValues,
  v8: richValues,
  json: jsonValues,
  string: ['', 'é😀\0', '\ufeffstarts with a byte order mark', 'x'.repeat(100_000)],
  bytes: [bytes(), bytes(0), bytes(255, 0), new Uint8Array(100_000).fill(7)],
}

for (const [codec, values] of Object.entries(samples)) {
  eachEngine(
    `${codec} values come back as they went in, empty ones too, cached or not`,
    async (t, first, mode) => {
      await (await first.store('values', { codec })).putMany(values.entries())
      const db = mode.durable ? await mode.reopen() : first
      const read = codec === 'bytes' ? plain : (value) => value
      for (const options of [{}, { cache: { maxEntries: 100 } }]) {
        const store = await db.store('values', { codec, ...options })
        for (const [key, value] of [...values.entries(), ...values.entries(), ...values.entries()]) {
          t.deepEqual(read(await store.get(key)), value)
          t.deepEqual(read(await store.getOrThrow(key)), value)
          t.true(await store.has(key))
        }
        t.is(await store.count(), values.length)
        t.deepEqual(read(await store.values().toArray()), values)
        await rejects(t, 'INVALID_VALUE', () => store.put('nothing', undefined))
      }
    },
  )
}

eachEngine('a value that the codec cannot hold is INVALID_VALUE', async (t, db) => {
  const circular = {}
  circular.self = circular
  const refused = {
    msgpack: [circular, () => {}, Symbol('s')],
    json: [circular, 1n, () => {}],
    v8: [() => {}, Symbol('s')],
    string: [1, null, bytes(1), '\ud800'],
    bytes: ['text', [1], null],
  }
  for (const [codec, values] of Object.entries(refused)) {
    const store = await db.store(codec, { codec })
    for (const value of values) await rejects(t, 'INVALID_VALUE', () => store.put('a', value))
    t.is(await store.count(), 0, codec)
  }
})

eachEngine('bytes that were read stay intact through later reads', async (t, db) => {
  const raw = { name: 'raw', encode: (value) => value, decode: (stored) => stored }
  for (const codec of ['msgpack', 'v8', 'bytes', raw]) {
    const store = await db.store(codec.name ?? codec, { codec })
    await store.putMany([bytes(1, 1, 1), bytes(2, 2, 2)].entries())
    const [read, scanned] = [await store.get(0), await store.values({ limit: 1 }).toArray()]
    await store.get(1)
    await store.values({ gte: 1 }).toArray()
    t.deepEqual(plain([read, ...scanned]), [bytes(1, 1, 1), bytes(1, 1, 1)])
  }
})

eachEngine('thousands of different object shapes all read back', async (t, first, mode) => {
  const values = times(3000, (index) => ({ [`field${index}`]: index, shared: { [`inner${index % 7}`]: 1 } }))
  const store = await first.store('shapes')
  await Promise.all(values.map((value, index) => store.put(index, value)))
  const db = mode.durable ? await mode.reopen() : first
  t.deepEqual(await (await db.store('shapes')).values().toArray(), values)
})

eachEngine('a field named __proto__ does not become a prototype', async (t, db) => {
  const store = await db.store('values')
  await store.put('a', JSON.parse('{ "__proto__": { "admin": true }, "name": "eve" }'))
  const value = await store.get('a')
  t.deepEqual([value.name, value.admin], ['eve', undefined])
})

eachEngine('a protobuf store keeps messages and refuses those that break the type', async (t, db) => {
  const source =
    'syntax = "proto3"; message City { string name = 1; int32 people = 2; repeated string tags = 3; }'
  const store = await db.store('cities', {
    codec: protobuf(protobufjs.parse(source).root.lookupType('City')),
  })
  const oslo = { name: 'Oslo', people: 700_000, tags: ['capital'] }
  await store.put('oslo', oslo)
  await store.put('empty', {})
  await rejects(t, 'INVALID_VALUE', () => store.put('bad', { name: 7 }))
  const { name, people, tags } = await store.get('oslo')
  t.deepEqual({ name, people, tags }, oslo)
  t.deepEqual(await store.keys().toArray(), ['empty', 'oslo'])
})

eachEngine('a custom codec is known by its name, and its failure is the cause', async (t, db) => {
  const tooBig = new RangeError('too big')
  const encode = (value) => {
    if (value > 255) throw tooBig
    return bytes(value)
  }
  const codec = { name: 'one-byte', encode, decode: (stored) => stored[0] }
  const store = await db.store('small', { codec })
  await store.put('a', 200)
  t.is((await rejects(t, 'INVALID_VALUE', () => store.put('b', 256))).cause, tooBig)
  await rejects(t, 'CODEC_MISMATCH', () => db.store('small', { codec: { ...codec, name: 'other' } }))
  t.deepEqual(await contents(store), { a: 200 })
})
