import {
  bytes,
  drain,
  keysOf,
  pinnedCursor,
  rejects,
  storeWith,
  throws,
  times,
  until,
} from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

async function numbered(db, count) {
  const store = await db.store('numbers')
  await store.putMany(times(count, (index) => [index, `value ${index}`]))
  return store
}

const noSnapshots = (db) => until('no snapshot is open', async () => (await db.stats()).snapshots.open === 0)

eachEngine('a seek lands on the nearest key in the direction of travel', async (t, db) => {
  const store = await storeWith(db, 'letters', { bk: 1, dk: 2 })
  for (const [reverse, landings] of [
    [false, { ak: ['bk', 'dk'], bk: ['bk', 'dk'], ck: ['dk'], ek: [] }],
    [true, { ek: ['dk', 'bk'], dk: ['dk', 'bk'], ck: ['bk'], ak: [] }],
  ]) {
    const cursor = store.cursor({ reverse })
    for (const [target, expected] of Object.entries(landings)) {
      cursor.seek(target)
      t.deepEqual(await drain(cursor), expected, `seek to ${target}, reverse: ${reverse}`)
    }
    cursor.rewind()
    t.deepEqual(await cursor.next(), reverse ? ['dk', 2] : ['bk', 1])
    await cursor.close()
  }
})

eachEngine('with every kind of bound, a reverse scan is the forward scan backwards', async (t, db) => {
  const keys = ['b', 'd', 'f']
  const store = await storeWith(db, 'letters', { b: 1, d: 2, f: 3 })
  const bounds = (...names) => [{}, ...names.flatMap((name) => [...'abcdefg'].map((at) => ({ [name]: at })))]
  for (const lower of bounds('gt', 'gte')) {
    for (const upper of bounds('lt', 'lte')) {
      const range = { ...lower, ...upper }
      const { gt = '', gte = '', lt = 'z', lte = 'z' } = range
      const expected = keys.filter((key) => key > gt && key >= gte && key < lt && key <= lte)
      t.deepEqual(await keysOf(store, range), expected, JSON.stringify(range))
      t.deepEqual(await keysOf(store, { ...range, reverse: true }), expected.toReversed())
      t.is(await store.count(range), expected.length)
    }
  }
})

eachEngine('a string or bytes prefix matches the start, and an array whole parts', async (t, db) => {
  const store = await db.store('keys')
  const keys = [
    'user',
    'user:',
    'user:1',
    'user;',
    bytes(255),
    bytes(255, 255, 1),
    ['t', 7, 'a'],
    ['t', 70, 'a'],
  ]
  await store.putMany([...keys, ['t', 7]].map((key) => [key, 1]))
  t.deepEqual(await keysOf(store, { prefix: 'user:' }), ['user:', 'user:1'])
  t.deepEqual(await keysOf(store, { prefix: 'user:', gt: 'user:' }), ['user:1'])
  t.deepEqual(await keysOf(store, { prefix: bytes(255, 255) }), [bytes(255, 255, 1)])
  t.deepEqual(await keysOf(store, { prefix: ['t', 7] }), [['t', 7, 'a']])
})

eachEngine('a long scan gives each row once, up to its limit, in either direction', async (t, db) => {
  const store = await numbered(db, 5000)
  t.deepEqual(await keysOf(store), times(5000))
  t.deepEqual(await keysOf(store, { reverse: true, limit: 3001 }), times(5000).toReversed().slice(0, 3001))
  t.deepEqual(await store.values({ gte: 10, limit: 2 }).toArray(), ['value 10', 'value 11'])
  t.deepEqual(await keysOf(store, { limit: 0 }), [])
})

eachEngine('rows of very different sizes share a scan', async (t, db) => {
  const store = await db.store('sizes')
  const values = [1, 70_000, 0, 3_000_000, 5].map((size) => 'x'.repeat(size))
  await store.putMany(values.entries())
  const found = await store.values().toArray()
  t.true(found.length === values.length && found.every((value, index) => value === values[index]))
})

eachEngine('a scan keeps its snapshot while its rows are deleted and others added', async (t, db) => {
  const store = await numbered(db, 5000)
  const seen = []
  for await (const key of store.keys()) {
    if (key === 0) await store.deleteMany(times(5000))
    if (key === 1) await store.put(9999, 'late')
    seen.push(key)
  }
  t.deepEqual(seen, times(5000))
  t.deepEqual(await keysOf(store), [9999])
})

eachEngine(
  'a scan takes its snapshot at its first read, and a cursor when it is made',
  async (t, db, mode) => {
    const store = await storeWith(db, 'letters', { a: 1 })
    const scan = store.keys()
    const cursor = await pinnedCursor(store, mode)
    await store.put('b', 2)
    t.deepEqual(await scan.toArray(), ['a', 'b'])
    t.deepEqual(await drain(cursor), ['a'])
    cursor.rewind()
    t.deepEqual(await drain(cursor), ['a'])
    await cursor.close()
  },
)

eachEngine('reads and other scans in the middle of a scan do not disturb it', async (t, db) => {
  const store = await numbered(db, 600)
  for await (const [key, value] of store.entries()) {
    t.is(await store.get(599 - key), `value ${599 - key}`)
    t.deepEqual(await keysOf(store, { lte: key, reverse: true, limit: 1 }), [key])
    t.is(value, `value ${key}`)
  }
})

eachEngine(
  'the synchronous forms give what the asynchronous ones give',
  async (t, db) => {
    const store = await numbered(db, 2000)
    const range = { gt: 3, reverse: true, limit: 1500 }
    for (const form of ['entries', 'keys', 'values']) {
      t.deepEqual([...store[form](range)], await store[form](range).toArray())
    }
    t.deepEqual([store.getSync(1), store.getSync(-1)], ['value 1', undefined])
    t.deepEqual([store.hasSync(1), store.hasSync(-1)], [true, false])
    throws(t, 'INVALID_KEY', () => store.getSync(NaN))
    throws(t, 'INVALID_KEY', () => store.hasSync(null))
    const cursor = store.cursor()
    cursor.seek(1999)
    t.deepEqual([cursor.nextSync(), cursor.nextSync()], [[1999, 'value 1999'], undefined])
    await cursor.close()
    throws(t, 'CLOSED', () => cursor.nextSync())
  },
  { needs: ['sync'] },
)

eachEngine('for await lets the event loop turn during a long scan', async (t, db) => {
  const store = await numbered(db, 100_000)
  let turned = false
  let rowsAfterTurn = 0
  for await (const [key] of store.entries()) {
    if (key === 0) setImmediate(() => (turned = true))
    if (turned) rowsAfterTurn++
  }
  t.true(rowsAfterTurn > 0)
})

eachEngine('an aborted signal stops a scan, with the reason as the cause', async (t, db) => {
  const store = await numbered(db, 20_000)
  const reason = new Error('enough')
  const controller = new AbortController()
  const error = await rejects(t, 'ABORTED', async () => {
    for await (const key of store.keys({ signal: controller.signal })) {
      if (key === 5) controller.abort(reason)
    }
  })
  t.is(error.cause, reason)
  await rejects(t, 'ABORTED', async () => store.values({ signal: controller.signal }).toArray())
  await noSnapshots(db)
})

eachEngine('leaving a scan early, or disposing of a cursor, frees its snapshot', async (t, db, mode) => {
  const store = await numbered(db, 5000)
  for await (const key of store.keys()) if (key === 1) break
  const cursor = await pinnedCursor(store, mode)
  t.true((await db.stats()).snapshots.open >= 1)
  await cursor[Symbol.asyncDispose]()
  await rejects(t, 'CLOSED', () => cursor.next())
  await cursor.close()
  await noSnapshots(db)
})

eachEngine('a value that cannot be decoded stops the scan and names its key', async (t, db) => {
  const broken = new Error('unreadable')
  const decode = (stored) => {
    if (stored[0] === 2) throw broken
    return stored[0]
  }
  const codec = { name: 'one-byte', encode: (value) => bytes(value), decode }
  const store = await storeWith(db, 'rows', { apple: 1, banana: 2, cherry: 3 }, { codec })
  const seen = []
  const error = await rejects(t, 'DECODE_FAILED', async () => {
    for await (const value of store.values()) seen.push(value)
  })
  t.regex(error.message, /banana/)
  t.is(error.cause, broken)
  t.deepEqual(seen, [1])
  t.regex((await rejects(t, 'DECODE_FAILED', () => store.get('banana'))).message, /banana/)
  t.deepEqual(await keysOf(store), ['apple', 'banana', 'cherry'])
  t.true(await store.delete('banana'))
})
