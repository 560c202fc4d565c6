import { setImmediate as turn } from 'node:timers/promises'
import test from 'ava'
import { openDirectory } from 'cairnkv/files'
import { lru } from 'cairnkv/lru'
import fc from 'fast-check'
import { bytes, gate, rejects, throws, volume } from './support/checks.mjs'
import { eachEngine, temporaryDirectory } from './support/modes.mjs'

const down = new Error('down')
const fail = () => Promise.reject(down)

/** `hooks` delay or fail a call: a read after it has looked, a write before it has changed anything. */
function setUp(options, records = {}) {
  const data = new Map(Object.entries(records))
  const calls = []
  const hooks = {}
  const errors = []
  const step = (name, ...rest) => {
    calls.push([name, ...rest].join(' '))
    return hooks[name]?.(...rest)
  }
  const over = {
    async get(key) {
      const value = data.get(key)
      await step('get', key)
      return value
    },
    async put(key, value) {
      await step('put', key, value)
      data.set(key, value)
    },
    async delete(key) {
      await step('delete', key)
      data.delete(key)
    },
    keys: () => [...data.keys()],
  }
  const cache = lru({ over, maxEntries: 2, onError: (error) => errors.push(error), ...options })
  return { cache, calls, hooks, errors, stored: () => Object.fromEntries(data) }
}
const back = { mode: 'write-back' }

async function fill(cache, ...keys) {
  for (const key of keys) await cache.put(key, key)
}

test('without a backend the least recently used entry is gone', async (t) => {
  const cache = lru({ maxEntries: 2 })
  await fill(cache, 'foo', 'bar', 'baz')
  t.is(await cache.get('foo'), undefined)
  await cache.get('baz')
  await cache.get('bar')
  await fill(cache, 'foo')
  t.deepEqual(await cache.keys(), ['bar', 'foo'])
})

test('write-through stores every put, and never serves one that was refused', async (t) => {
  const { cache, hooks, stored } = setUp()
  await fill(cache, 'a', 'b', 'c')
  t.deepEqual(stored(), { a: 'a', b: 'b', c: 'c' })
  hooks.put = fail
  const refused = t.throwsAsync(cache.put('c', 'new'), { is: down })
  t.is(await cache.get('c'), 'c')
  await refused
  t.is(await cache.get('c'), 'c')
})

test('write-back stores only the last value of an evicted key, and the rest on flush', async (t) => {
  const { cache, calls, stored } = setUp(back)
  await cache.put('foo', 'first')
  await fill(cache, 'foo', 'bar', 'baz')
  t.deepEqual(calls, ['put foo foo'])
  t.deepEqual(await cache.keys(), ['bar', 'baz', 'foo'])
  t.deepEqual(await cache.keys({ prefix: 'ba' }), ['bar', 'baz'])
  await cache.flush()
  await cache.flush()
  t.deepEqual(stored(), { foo: 'foo', bar: 'bar', baz: 'baz' })
  t.is(calls.length, 3)
})

test('a failed flush or close rejects and keeps the entries', async (t) => {
  const { cache, hooks, stored } = setUp(back)
  await fill(cache, 'a', 'b')
  hooks.put = (key) => key === 'a' && fail()
  await t.throwsAsync(cache.flush(), { is: down })
  await t.throwsAsync(cache.close(), { is: down })
  t.deepEqual(stored(), { b: 'b' })
  t.is(await cache.get('a'), 'a')
  delete hooks.put
  await cache[Symbol.asyncDispose]()
  t.deepEqual(stored(), { a: 'a', b: 'b' })
  await rejects(t, 'CLOSED', () => cache.get('a'))
  await cache.close()
})

test('an evicting put waits for the backend, and the evicted entry is readable meanwhile', async (t) => {
  const { cache, hooks } = setUp(back)
  const slow = gate()
  hooks.put = () => slow.released
  await fill(cache, 'a', 'b')
  const put = cache.put('c', 'c')
  t.is(await Promise.race([put, turn('waiting')]), 'waiting')
  t.is(await cache.get('a'), 'a')
  slow.release()
  await put
})

test('refused evictions are kept and reported, until further writes are OVERLOADED', async (t) => {
  const { cache, hooks, errors, stored } = setUp(back)
  hooks.put = fail
  await fill(cache, 'a', 'b', 'c', 'd')
  t.deepEqual(errors, [down, down])
  t.is((await rejects(t, 'OVERLOADED', () => cache.put('e', 'e'))).cause, down)
  t.deepEqual(await cache.keys(), ['a', 'b', 'c', 'd'])
  delete hooks.put
  await rejects(t, 'OVERLOADED', () => cache.put('e', 'e'))
  await fill(cache, 'e')
  await cache.close()
  t.deepEqual(Object.keys(stored()), ['a', 'b', 'c', 'd', 'e'])
})

test('forget drops a write that the backend will never take', async (t) => {
  const { cache, hooks } = setUp(back, { a: 'old' })
  hooks.put = fail
  await cache.put('a', 'bad')
  cache.forget('a')
  await cache.flush()
  t.is(await cache.get('a'), 'old')
})

test('concurrent misses share one read, and a failed one is not remembered', async (t) => {
  const { cache, calls, hooks } = setUp({}, { a: 1 })
  hooks.get = fail
  await t.throwsAsync(cache.get('a'), { is: down })
  delete hooks.get
  t.deepEqual(await Promise.all([cache.get('a'), cache.get(['a'])]), [1, 1])
  await cache.get('a')
  t.deepEqual(calls, ['get a', 'get a'])
})

test('maxBytes counts keys and values, and an entry that cannot fit is refused', async (t) => {
  const cache = lru({ maxBytes: 20 })
  await cache.put('a', 'éé')
  await cache.put('b', new Uint8Array(10))
  t.is(cache.bytes, 20)
  await cache.put('c', '')
  await rejects(t, 'VALUE_TOO_LARGE', () => cache.put('c', { text: 'x'.repeat(20) }))
  await rejects(t, 'INVALID_VALUE', () => cache.put('c', () => {}))
  t.deepEqual(await cache.keys(), ['b', 'c'])
  await rejects(t, 'INVALID_OPTION', () => lru({ maxBytes: 9, sizeOf: () => -1 }).put('a', 1))
})

test('bad options, keys and values get coded errors', async (t) => {
  const bad = [undefined, {}, { maxEntries: 0 }, { max: 1 }, { maxEntries: 1, ...back }]
  for (const options of [...bad, { maxEntries: 1, over: new Map() }])
    throws(t, 'INVALID_OPTION', () => lru(options))
  await rejects(t, 'INVALID_KEY', () => lru({ maxEntries: 1 }).get({}))
  await rejects(t, 'INVALID_VALUE', () => lru({ maxEntries: 1 }).put('a'))
})

for (const mode of ['write-through', 'write-back']) {
  test(`${mode}: deleting an uncached key reaches the backend`, async (t) => {
    const { cache, stored } = setUp({ mode }, { a: 1 })
    await cache.delete('a')
    t.deepEqual(stored(), {})
  })

  test(`${mode}: a slow read does not undo a put or a delete`, async (t) => {
    const { cache, hooks } = setUp({ mode }, { a: 'old', b: 'old' })
    const slow = gate()
    hooks.get = () => slow.released
    const reads = [cache.get('a'), cache.get('b')]
    await turn()
    await Promise.all([cache.put('a', 'new'), cache.delete('b')])
    slow.release()
    await Promise.all(reads)
    t.deepEqual([await cache.get('a'), await cache.get('b')], ['new', undefined])
  })

  test(`${mode}: a value over maxBytes goes to the backend and evicts nothing else`, async (t) => {
    const { cache, stored } = setUp({ mode, maxBytes: 10 })
    await fill(cache, 'a', 'b')
    await cache.put('a', 'far too long')
    t.deepEqual([stored().a, await cache.get('a'), cache.size], ['far too long', 'far too long', 1])
  })

  test(`${mode}: unawaited writes over a backend of uneven speed act like a Map`, async (t) => {
    const step = fc.tuple(fc.constantFrom('put', 'put', 'delete', 'get', 'keys'), fc.constantFrom(...'abcd'))
    const delays = fc.array(fc.nat(30), { minLength: 1 })
    const property = fc.asyncProperty(fc.array(step, { size: 'medium' }), delays, async (steps, waits) => {
      const { cache, hooks, stored } = setUp({ mode })
      let calls = 0
      hooks.get =
        hooks.put =
        hooks.delete =
          async () => {
            for (let left = waits[calls++ % waits.length]; left > 0; left--) await undefined
          }
      const model = new Map()
      const started = []
      for (const [value, [call, key]] of steps.entries()) {
        if (call === 'get') t.is(await cache.get(key), model.get(key))
        else if (call === 'keys') t.deepEqual(await cache.keys(), [...model.keys()].sort())
        else {
          started.push(cache.get(key), cache[call](key, value))
          model[call === 'put' ? 'set' : 'delete'](key, value)
        }
        t.true(cache.size <= 2)
      }
      await Promise.all([cache.close(), ...started])
      t.deepEqual(stored(), Object.fromEntries(model))
    })
    await fc.assert(property, { numRuns: volume(60, 3000) })
  })
}

test('closing a cache over a directory writes its files', async (t) => {
  const over = await openDirectory(temporaryDirectory(t))
  const cache = lru({ over, maxEntries: 2, ...back })
  await fill(cache, 'a', 'b', 'c')
  await cache.close()
  t.deepEqual(await over.keys(), ['a', 'b', 'c'])
})

eachEngine('a cache over a store keeps keys of every type apart', async (t, db) => {
  const over = await db.store('things')
  const cache = lru({ over, maxEntries: 2, ...back })
  const keys = [bytes(49), '1', ['1', 1], 1n, 1, true]
  await Promise.all(keys.map((key, index) => cache.put(key, index)))
  t.deepEqual(await cache.keys(), keys)
  t.deepEqual(await cache.keys({ prefix: '1' }), ['1', ['1', 1]])
  t.deepEqual(await Promise.all(keys.map((key) => cache.get(key))), [0, 1, 2, 3, 4, 5])
  await cache.close()
  t.deepEqual(await over.getMany(keys), [0, 1, 2, 3, 4, 5])
})
