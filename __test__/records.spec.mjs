import { bytes, contents, keysOf, outcome, plain, rejects, storeWith, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

eachEngine('a record can be put, read, overwritten and deleted', async (t, db) => {
  const store = await db.store('notes')
  t.is(await store.put('a', 1), undefined)
  await store.put('a', 2)
  t.deepEqual([await store.get('a'), await store.getOrThrow('a'), await store.has('a')], [2, 2, true])
  t.deepEqual(await store.getMany(['b', 'a', 'a']), [undefined, 2, 2])
  t.is(await store.count(), 1)
  t.deepEqual([await store.delete('a'), await store.delete('a')], [true, false])
  t.deepEqual(
    [await store.get('a'), await store.getEntry('a'), await store.has('a')],
    [undefined, undefined, false],
  )
  t.is(await store.count(), 0)
})

eachEngine('calls that need a record reject with NOT_FOUND and name its key', async (t, db) => {
  const store = await db.store('notes')
  for (const call of [
    () => store.getOrThrow('absent'),
    () => store.replace('absent', 1),
    () => store.update('absent', () => t.fail('there is nothing to update')),
    () => store.delete('absent', { mustExist: true }),
  ]) {
    t.regex((await rejects(t, 'NOT_FOUND', call)).message, /absent/)
  }
  t.is(await store.count(), 0)
})

eachEngine('replace and update change a record, unless the updater throws', async (t, db) => {
  const store = await storeWith(db, 'notes', { a: 1 })
  t.is(await store.replace('a', 2), undefined)
  t.is(await store.update('a', (value) => value * 10), 20)
  const stop = new Error('stop')
  const fail = () => {
    throw stop
  }
  await t.throwsAsync(() => store.update('a', fail), { is: stop })
  await rejects(t, 'INVALID_VALUE', () => store.update('a', () => undefined))
  t.is(await store.get('a'), 20)
  t.true(await store.delete('a', { mustExist: true }))
})

eachEngine('a version is never reused, even after a delete or a reopening', async (t, db, mode) => {
  let store = await storeWith(db, 'notes', { a: 1 })
  const first = await store.getEntry('a')
  t.deepEqual(first, { key: 'a', value: 1, version: first.version, expiresAt: undefined })
  await store.put('other', 1)
  t.is((await store.getEntry('a')).version, first.version)
  await store.put('a', 1)
  const second = await store.getEntry('a')
  await store.clear()
  if (mode.durable) store = await (await mode.reopen()).store('notes')
  await store.put('a', 1)
  t.true(first.version < second.version && second.version < (await store.getEntry('a')).version)
})

eachEngine('ifVersion lets a write through only on the version it names', async (t, db) => {
  const store = await db.store('notes')
  await store.put('a', 1, { ifVersion: null })
  const { version } = await store.getEntry('a')
  await rejects(t, 'VERSION_MISMATCH', () => store.put('a', 9, { ifVersion: null }))
  await rejects(t, 'VERSION_MISMATCH', () => store.put('missing', 9, { ifVersion: version }))
  await store.put('a', 2, { ifVersion: version })
  await rejects(t, 'VERSION_MISMATCH', () => store.put('a', 9, { ifVersion: version }))
  await rejects(t, 'VERSION_MISMATCH', () => store.delete('a', { ifVersion: version }))
  t.deepEqual(await contents(store), { a: 2 })
  t.true(await store.delete('a', { ifVersion: (await store.getEntry('a')).version }))
})

eachEngine('of many writes racing on one version, only the first wins', async (t, db) => {
  const store = await storeWith(db, 'notes', { taken: -1 })
  for (const [key, ifVersion] of [
    ['taken', (await store.getEntry('taken')).version],
    ['free', null],
  ]) {
    const results = await Promise.all(times(50, (index) => outcome(store.put(key, index, { ifVersion }))))
    t.deepEqual(results, ['ok', ...times(49, () => 'VERSION_MISMATCH')])
    t.is(await store.get(key), 0)
  }
})

eachEngine('a generated key sorts last and is never used again', async (t, db, mode) => {
  let store = await db.store('log')
  const keys = await Promise.all(times(10, (index) => store.insert(index)))
  t.true(keys.every((key) => typeof key === 'string'))
  t.deepEqual(await keysOf(store), keys)
  await store.deleteMany(keys.slice(5))
  if (mode.durable) store = await (await mode.reopen()).store('log')
  const next = await store.insert('next')
  t.true(next > keys[9])
  await store.clear()
  t.true((await store.insert('after a clear')) > next)
})

for (const [title, key, expected] of [
  ['a field', 'id', 'ada'],
  ['a function', (user) => [user.id, 1], ['ada', 1]],
]) {
  eachEngine(`insert and save take the key from ${title}`, async (t, db) => {
    const users = await db.store('users', { key })
    t.deepEqual(await users.insert({ id: 'ada', age: 1 }), expected)
    await rejects(t, 'KEY_EXISTS', () => users.insert({ id: 'ada', age: 2 }))
    t.is((await users.get(expected)).age, 1)
    t.deepEqual(await users.save({ id: 'ada', age: 3 }), expected)
    await rejects(t, 'INVALID_KEY', () => users.save({ age: 4 }))
    t.deepEqual(await users.entries().toArray(), [[expected, { id: 'ada', age: 3 }]])
  })
}

eachEngine('save is refused by a store that has no key option', async (t, db) => {
  const store = await db.store('notes')
  await rejects(t, 'INVALID_OPTION', () => store.save({ id: 1 }))
})

eachEngine('putMany takes any iterable, deleteMany counts, and clear takes a range', async (t, db) => {
  const store = await db.store('numbers')
  t.is(await store.putMany(new Map(times(5, (index) => [index, 'map']))), undefined)
  await store.putMany(times(8, () => 'iterator').entries())
  await store.putMany([])
  t.is(await store.count(), 8)
  t.is(await store.deleteMany([0, 0, 1, 99]), 2)
  t.is(await store.deleteMany([]), 0)
  t.is(await store.clear({ gt: 3, lte: 6 }), undefined)
  t.deepEqual(await keysOf(store), [2, 3, 7])
  await store.clear()
  t.deepEqual([await store.count(), await keysOf(store)], [0, []])
})

eachEngine('a reader never sees part of a putMany', async (t, db) => {
  const store = await db.store('numbers')
  const keys = times(200)
  const progress = { writing: true }
  const written = (async () => {
    for (const round of times(30)) await store.putMany(keys.map((key) => [key, round]))
  })().finally(() => (progress.writing = false))
  while (progress.writing) {
    t.is(new Set(await store.getMany(keys)).size, 1)
    await new Promise(setImmediate)
  }
  await written
})

eachEngine('keys and values are copied at the call', async (t, db) => {
  const store = await db.store('notes')
  const [key, value] = [['k', bytes(1)], { list: [1] }]
  const writes = [store.put(key, value), store.update(key, (old) => old), store.put(key, value)]
  key[1][0] = 2
  key[0] = 'changed'
  value.list.push(2)
  await Promise.all(writes)
  t.deepEqual(plain(await store.entries().toArray()), [[['k', bytes(1)], { list: [1] }]])
})

eachEngine('unawaited writes to one key apply in call order', async (t, db) => {
  const store = await db.store('notes')
  const results = await Promise.all([
    store.put('a', 1),
    store.delete('a'),
    store.delete('a'),
    store.put('a', 2),
  ])
  t.deepEqual(results, [undefined, true, false, undefined])
  await Promise.all(times(1000, (index) => store.put('a', index)))
  t.is(await store.get('a'), 999)
  await Promise.all([store.put('before', 1), store.clear(), store.put('after', 1)])
  t.deepEqual(await contents(store), { after: 1 })
})

eachEngine('writes called after an update apply after it, through any handle', async (t, db) => {
  const store = await db.store('notes')
  const other = await db.store('notes')
  const append = (letter) => store.update('a', (text) => text + letter)
  const results = await Promise.all([
    store.put('a', '1'),
    append('x'),
    append('y'),
    other.put('a', '2'),
    append('z'),
  ])
  t.deepEqual(results, [undefined, '1x', '1xy', undefined, '2z'])

  for (const [write, expected] of [
    [() => store.put('a', 'put'), 'put'],
    [() => store.putMany([['a', 'many']]), 'many'],
    [() => store.replace('a', 'replaced'), 'replaced'],
    [() => store.delete('a'), undefined],
    [() => store.deleteMany(['a']), undefined],
    [() => store.clear(), undefined],
  ]) {
    await store.put('a', 'start')
    const [updated] = await Promise.all([append('!'), write()])
    t.deepEqual([updated, await store.get('a')], ['start!', expected], String(write))
  }
})

eachEngine('an update that fails does not hold up the writes behind it', async (t, db) => {
  const store = await db.store('notes')
  const increment = () => store.update('a', (value) => value + 1)
  const results = await Promise.all([increment(), store.put('a', 1), increment()].map(outcome))
  t.deepEqual(results, ['NOT_FOUND', 'ok', 'ok'])
  t.is(await store.get('a'), 2)
})
