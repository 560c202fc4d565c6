// What the files of format 1 hold. Like them it never changes: new contents belong in new files.
import protobufjs from 'protobufjs'
import { protobuf } from 'cairnkv'
import { relation } from 'cairnkv/relation'

export const FAR_OFF = Date.UTC(5000, 0)
export const TEN_MILLENNIA = 10_000 * 365 * 86_400_000

const { root } = protobufjs.parse(
  'syntax = "proto3"; package sample; message Point { sint32 x = 1; string label = 2; repeated double path = 3; }',
)
const url = {
  name: 'url',
  encode: (value) => new TextEncoder().encode(value.href),
  decode: (bytes) => new URL(new TextDecoder().decode(bytes)),
}
const numbered = (values) => values.map((value, key) => [key, value])
const binaries = [Uint8Array, Uint8ClampedArray, Int8Array, Uint16Array, Int16Array, Uint32Array, Int32Array]
const part = (sku, kind, size, tags) => [
  sku,
  { sku, shape: { kind, size }, tags, made: new Date(size * 1e9) },
]

/** Each store's options, and its last entries in key order. */
export const stores = {
  bytes: { codec: 'bytes', entries: numbered([new Uint8Array(), new Uint8Array(9000).map((_, at) => at)]) },
  custom: { codec: url, entries: numbered([new URL('https://example.com/a?b=c')]) },
  json: { codec: 'json', entries: numbered([{ list: [1, null, 'é'], nested: { yes: true } }, 2.5]) },
  keys: {
    entries: [
      Uint8Array.of(0, 255),
      '',
      'a',
      ['a', 1n, true],
      'a\0b',
      '😀',
      -(2n ** 80n),
      -1n,
      0n,
      2n ** 80n,
      -Infinity,
      -1.5,
      0,
      2 ** 53,
      false,
      true,
    ].map((key, place) => [key, place]),
  },
  msgpack: {
    entries: numbered([
      [null, true, undefined, 0, -0, 64, -33, 2 ** 32, 0.1, NaN, -Infinity, -5n, 2n ** 70n, -(2n ** 70n)],
      ['', 'é😀', '\ud800', '\ufeffmark', 'long '.repeat(80)],
      [new Date(1000), /a+/giu, new Map([[1, new Set(['x'])]]), Buffer.from('bin')],
      [...binaries, Float32Array, Float64Array].map((Type) => Type.of(1, 2, 100)),
      [BigUint64Array.of(1n), BigInt64Array.of(-1n), new ArrayBuffer(3), new DataView(new ArrayBuffer(2))],
      JSON.parse('{"__proto__": 1}'),
      Object.assign(Object.create(null), { bare: true }),
    ]),
  },
  parts: {
    indexes: {
      sku: { on: 'sku', unique: true },
      shape: { on: ['shape.kind', 'shape.size'] },
      tags: { on: 'tags', multi: true },
      double: { on: (value) => -2 * value.shape.size, version: 3 },
      made: 'made',
    },
    entries: [part('a', 'nut', 3, ['m', 'z']), part('b', 'bolt', 2, []), part('c', 'bolt', 1, ['m'])],
  },
  protobuf: {
    codec: protobuf(root.lookupType('sample.Point')),
    entries: numbered([{ x: -7, label: 'here', path: [0.5, 2] }]),
  },
  // More dictionaries than the envelope's flags can number.
  shapes: { entries: numbered(Array.from({ length: 60 }, (_, at) => ({ [`field${at % 20}`]: at }))) },
  // Enough for a tree with branches and a table of several blocks.
  string: { codec: 'string', entries: numbered(Array.from({ length: 150 }, (_, at) => `é${at} `.repeat(8))) },
  v8: {
    codec: 'v8',
    entries: numbered([new Map([[1n, new Date(5)]]), Object.assign([], { 2: 'holes' }), new Number(4)]),
  },
}

export async function openAll(db, options) {
  const all = {}
  for (const [name, { codec, indexes }] of Object.entries(stores))
    all[name] = await db.store(name, { codec, indexes, ...options })
  return {
    ...all,
    expiring: await db.store('expiring', options),
    generated: await db.store('generated', options),
    hits: await db.counters('hits'),
    fits: await relation(db, 'fits', {
      from: all.parts,
      to: all.string,
      indexes: { grade: 'grade' },
      ...options,
    }),
    near: await relation(db, 'near', { twoWay: true, codec: 'string', ...options }),
  }
}

/** Writes most of the contents, and some that `finish` takes back. */
export async function begin(db) {
  await db.setChangeLog({ keepMs: TEN_MILLENNIA })
  // Its indexes are then built over records that exist, and one that is dropped leaves its entries in them.
  const early = await db.store('parts', { indexes: { dropped: 'sku' } })
  await early.putMany([...stores.parts.entries, part('d', 'pin', 9, ['z'])])
  await early.dropIndex('dropped')
  const all = await openAll(db)
  await all.json.put('cleared', 0)
  await all.json.clear()
  for (const [name, { entries }] of Object.entries(stores)) {
    if (name === 'shapes') for (const entry of entries) await all.shapes.put(...entry)
    else if (name !== 'parts') await all[name].putMany(entries)
  }
  await all.string.put(0, 'replaced')
  await all.fits.add('a', 1, { grade: 5 })
  await all.fits.add('d', 1, { grade: 6 })
  await all.hits.add('home', 40)
  await all.generated.insert('first')
  await (await db.store('dropped')).put(1, 1)
}

export async function finish(db) {
  const all = await openAll(db)
  await db.dropStore('dropped')
  await db.transaction(async (tx) => {
    await all.string.in(tx).put(...stores.string.entries[0])
    await all.parts.in(tx).delete('d')
  })
  await all.fits.add('b', 2)
  await all.near.add('x', 'y', 'close')
  await all.hits.add('home', 2.5)
  await all.generated.insert('second')
  await all.expiring.put('far', 1, { expiresAt: FAR_OFF })
  await all.expiring.put('never', 2)
  await all.expiring.put('past', 3, { ttl: 1 })
}
