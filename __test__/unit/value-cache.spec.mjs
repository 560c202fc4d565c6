import test from 'ava'
import { freeze } from '../../dist/src/util/freeze.js'
import { NO_SLOT, ValueCache } from '../../dist/src/db/store/value-cache.js'

function get(cache, key) {
  const slot = cache.find(key)
  return slot === NO_SLOT ? undefined : { value: cache.value(slot), version: cache.version(slot) }
}

const keyOf = (number) => (number % 2 === 0 ? number / 4 : `key ${number}`)

for (const capacity of [1, 7, 8, 9, 500]) {
  test(`a cache of ${capacity} stays full, and gives each key its last value or none`, (t) => {
    const cache = new ValueCache(capacity)
    const model = new Map()
    let state = capacity
    for (let version = 1; version <= 20_000; version++) {
      state = (Math.imul(state, 1_103_515_245) + 12_345) >>> 0
      const key = keyOf((state >>> 8) % (3 * capacity))
      const found = get(cache, key)
      if (found && found.value !== model.get(key)) t.fail(`${key} gave ${found.value}`)
      if (found && version % 3 !== 0) continue
      model.set(key, cache.admit(key, `value ${version}`, version, 0))
      cache.admit(key, `value ${version}`, version, 0)
      if (get(cache, key)?.version !== version) t.fail(`${key} was not kept`)
    }
    t.is([...model.keys()].filter((key) => get(cache, key)).length, capacity)
  })
}

test('an entry in use outlives a flood of others', (t) => {
  const cache = new ValueCache(10)
  cache.admit('hot', 1, 1, 0)
  cache.admit('cold', 2, 1, 0)
  for (let key = 0; key < 100; key++) {
    t.is(get(cache, 'hot').value, 1)
    for (let sighting = 0; sighting < 2; sighting++) cache.admit(key, key, 1, 0)
  }
  t.is(get(cache, 'cold'), undefined)
})

test('keys that come once push out few others', (t) => {
  const cache = new ValueCache(1000)
  for (let key = 0; key < 3000; key++) cache.admit(key, key, 1, 0)
  const kept = Array.from({ length: 1000 }, (_, key) => get(cache, key)).filter(Boolean)
  t.true(kept.length > 900, `${kept.length} were kept`)
})

test('of keys that were made to share a hash, a few are kept and none is mistaken for another', (t) => {
  // The second block flips a word's top bit, and undoes what that does to the hash with the next word.
  const blocks = ['aaaa', 'a\u8060a\u8061']
  const keys = Array.from({ length: 256 }, (_, bits) =>
    Array.from({ length: 8 }, (_unused, bit) => blocks[(bits >> bit) & 1]).join(''),
  )
  const cache = new ValueCache(1000)
  for (const key of keys) cache.admit(key, key, 1, 0)
  t.deepEqual(keys.map((key) => get(cache, key)?.value).filter(Boolean), keys.slice(0, 4))
})

test('0 and -0 are one key, and 0 and "0" are two', (t) => {
  const cache = new ValueCache(10)
  cache.admit(0, 'zero', 1, 0)
  t.is(get(cache, -0).value, 'zero')
  t.is(get(cache, '0'), undefined)
})

test('freezing ends on cycles and shared parts, and looks inside what is frozen already', (t) => {
  const ring = { list: [] }
  ring.list.push(ring)
  t.true(freeze(ring) && Object.isFrozen(ring.list))

  let doubled = []
  for (let level = 0; level < 100; level++) doubled = [doubled, doubled]
  t.true(freeze(doubled))

  const inner = []
  t.false(freeze(Object.freeze({ inner, at: new Date() })))
  t.true(Object.isFrozen(inner))
})

/** Reads `count` keys as a store does, and gives how many looked in the cache and how many hit. */
function read(cache, count, keyAt) {
  const seen = { lookups: 0, hits: 0 }
  for (let at = 0; at < count; at++) {
    if (!cache.wantsRead()) continue
    seen.lookups++
    const slot = cache.find(keyAt(at))
    if (slot === NO_SLOT) cache.admit(keyAt(at), 1, 1, 0)
    else seen.hits += cache.hit(slot)
  }
  return seen
}

test('the cache steps aside while keys do not recur, and comes back when they do', (t) => {
  const cache = new ValueCache(100)
  const { lookups } = read(cache, 200_000, (at) => at)
  t.true(lookups < 20_000, `${lookups} lookups`)
  read(cache, 50_000, (at) => `hot ${at % 16}`)
  t.is(read(cache, 1000, (at) => `hot ${at % 16}`).hits, 1000)
})

test('values that are not kept are frozen at first, or always if that is asked for', (t) => {
  for (const freezesAll of [false, true]) {
    const cache = new ValueCache(1, freezesAll)
    const values = Array.from({ length: 10_001 }, () => cache.unshared({}))
    t.deepEqual(values.slice(-2).map(Object.isFrozen), [true, freezesAll])
  }
})
