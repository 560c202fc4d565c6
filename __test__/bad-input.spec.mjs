import { destroy, open } from 'cairnkv'
import { contents, limits, outcome, rejects, storeWith, throws, times } from './support/checks.mjs'
import { eachEngine, inMode, openForTest } from './support/modes.mjs'

const badKeys = [undefined, null, NaN, [], [[]], ['a', ['b']], ['a', null], {}, new Date(), Symbol('s')]
badKeys.push('\ud800', 'a\udc00b', Uint16Array.of(1), () => {})
const badTtls = [0, -1, NaN, Infinity, '100', {}]

/** The body gets a store holding one record, and must leave it so without a single commit. */
function refusal(title, body) {
  eachEngine(title, async (t, db) => {
    const store = await storeWith(db, 'notes', { a: 1 })
    const { sequence } = await db.stats()
    await body(t, store, db)
    t.deepEqual([await contents(store), await db.storeNames()], [{ a: 1 }, ['notes']])
    t.is((await db.stats()).sequence, sequence)
  })
}

refusal('every method refuses a bad key', async (t, store) => {
  for (const key of badKeys) {
    for (const method of ['get', 'getOrThrow', 'getEntry', 'has', 'delete']) {
      await rejects(t, 'INVALID_KEY', () => store[method](key))
    }
    for (const method of ['put', 'replace', 'expire'])
      await rejects(t, 'INVALID_KEY', () => store[method](key, 1))
    await rejects(t, 'INVALID_KEY', () => store.update(key, () => 1))
    await rejects(t, 'INVALID_KEY', () => store.getMany(['a', key]))
    await rejects(t, 'INVALID_KEY', () => store.deleteMany(['a', key]))
    await rejects(t, 'INVALID_KEY', () => store.putMany(['b', key].map((each) => [each, 2])))
  }
  throws(t, 'INVALID_KEY', () => store.under('tenant', NaN))
})

refusal('a ttl must be a positive finite number', async (t, store, db) => {
  for (const ttl of badTtls) {
    await rejects(t, 'INVALID_OPTION', () => store.put('a', 2, { ttl }))
    await rejects(t, 'INVALID_OPTION', () => store.putMany([['a', 2]], { ttl }))
    await rejects(t, 'INVALID_OPTION', () => store.expire('a', ttl))
    await rejects(t, 'INVALID_OPTION', () => db.store('other', { ttl }))
  }
})

refusal('a misspelt option is refused by name', async (t, store, db) => {
  for (const [name, call] of Object.entries({
    tll: (options) => store.put('a', 2, options),
    ifversion: (options) => store.delete('a', options),
    expires: (options) => store.putMany([['a', 2]], options),
    prefx: (options) => store.clear(options),
    from: (options) => store.count(options),
    codex: (options) => db.store('other', options),
    maxEntrys: (options) => db.store('other', { cache: options }),
    timeOut: (options) => db.transaction(async () => {}, options),
    readonly: (options) => db.begin(options),
    wait: (options) => db.compact(options),
  })) {
    const { message } = await rejects(t, 'INVALID_OPTION', () => call({ [name]: 1000 }))
    t.true(message.includes(name), message)
  }
})

refusal('an argument of the wrong kind is refused', async (t, store, db) => {
  for (const call of [
    () => store.put('a', 2, 1000),
    () => store.put('a', 2, { ifVersion: 'one' }),
    () => store.put('a', 2, { ifVersion: -1 }),
    () => store.delete('a', { mustExist: 'yes' }),
    () => store.clear('a'),
    () => db.store('other', { codec: 'yaml' }),
    () => db.store('other', { codec: { name: 'half', encode: () => new Uint8Array() } }),
    () => db.store('other', { key: 7 }),
    () => db.store('other', { schema: {} }),
    () => db.store('other', { cache: { maxEntries: -1 } }),
    () => db.store('other', { mustExist: true, mustNotExist: true }),
    () => db.transaction(async () => {}, { timeout: -1 }),
    () => db.transaction(async () => {}, { signal: 'stop' }),
    () => db.begin({ readOnly: 'yes' }),
  ]) {
    await rejects(t, 'INVALID_OPTION', call)
  }
  for (const call of [
    () => store.update('a', 2),
    () => store.putMany(7),
    () => store.putMany(['ab']),
    () => store.getMany(7),
    () => store.deleteMany('a'),
    () => db.transaction(),
    () => db.view('body'),
  ]) {
    await t.throwsAsync(call, { name: 'CairnError' }, String(call))
  }
})

refusal('a scan with bad options throws at once', async (t, store) => {
  for (const form of ['entries', 'keys', 'values', 'cursor']) {
    for (const options of [
      { revers: true },
      { reverse: 1 },
      { limit: -1 },
      { limit: 1.5 },
      { signal: {} },
      'a',
    ]) {
      throws(t, 'INVALID_OPTION', () => store[form](options))
    }
    throws(t, 'INVALID_KEY', () => store[form]({ gte: NaN }))
  }
  await rejects(t, 'INVALID_KEY', () => store.clear({ lt: null }))
})

refusal('a store refuses a transaction of another database', async (t, store) => {
  const other = await openForTest(t, { engine: 'memory' })
  await other.store('notes')
  await t.throwsAsync(() => other.transaction((tx) => store.in(tx).put('a', 2)), { name: 'CairnError' })
  t.throws(() => store.in({}), { name: 'CairnError' })
})

eachEngine('a value may be as large and as deep as the limits, and no more', async (t, db) => {
  const blobs = await db.store('blobs', { codec: 'bytes' })
  const { message } = await rejects(t, 'VALUE_TOO_LARGE', () =>
    blobs.put('a', Buffer.alloc(limits.valueBytes + 1)),
  )
  t.regex(message, /\d/)
  t.is(await blobs.count(), 0)
  const largest = Buffer.alloc(limits.valueBytes, 'cairn')
  await blobs.put('a', largest)
  t.true(largest.equals(await blobs.get('a')))

  const nested = (depth) => times(depth).reduce((inner) => [inner], 1)
  for (const codec of ['msgpack', 'json', 'v8']) {
    const store = await db.store(codec, { codec })
    await store.put('deep', nested(limits.valueDepth))
    for (const depth of [limits.valueDepth + 1, 100_000]) {
      const code = await outcome(store.put('deep', nested(depth)))
      t.true(['INVALID_VALUE', 'VALUE_TOO_LARGE'].includes(code), `${codec} at depth ${depth}: ${code}`)
    }
    t.is(JSON.stringify(await store.get('deep')), JSON.stringify(nested(limits.valueDepth)))
  }
})

eachEngine('a transaction over the limit is refused whole', async (t, db) => {
  const blobs = await db.store('blobs', { codec: 'bytes' })
  const blob = Buffer.alloc(16 * 2 ** 20)
  await rejects(t, 'TRANSACTION_TOO_LARGE', () =>
    db.transaction(async (tx) => {
      for (const key of times(limits.transactionBytes / blob.length + 1)) await blobs.in(tx).put(key, blob)
    }),
  )
  t.is(await blobs.count(), 0)
})

eachEngine('a bad write fails alone among its neighbours', async (t, db) => {
  const store = await storeWith(db, 'notes', { taken: { id: 'taken' } }, { key: 'id' })
  const badWrites = Object.entries({
    INVALID_KEY: (target) => target.put(NaN, 1),
    KEY_TOO_LARGE: (target) => target.put('k'.repeat(limits.keyBytes), 1),
    INVALID_VALUE: (target) => target.putMany(Object.entries({ half: 1, bad: undefined })),
    INVALID_OPTION: (target) => target.put('bad', 1, { ttl: -1 }),
    VERSION_MISMATCH: (target) => target.put('taken', 1, { ifVersion: null }),
    KEY_EXISTS: (target) => target.insert({ id: 'taken' }),
    NOT_FOUND: (target) => target.replace('bad', 1),
  })
  const mix = async (target, label) => {
    const writes = badWrites.flatMap(([code, write]) => [target.put([label, code], 1), write(target)])
    const expected = badWrites.flatMap(([code]) => ['ok', code])
    t.deepEqual(await Promise.all(writes.map(outcome)), expected, label)
  }
  await mix(store, 'alone')
  await db.transaction((tx) => mix(store.in(tx), 'in a transaction'))
  t.deepEqual([await store.count(), await store.get('taken')], [2 * badWrites.length + 1, { id: 'taken' }])
})

eachEngine('open refuses bad options', async (t, _db, mode) => {
  for (const options of [
    { engine: 'abacus' },
    { durability: 'none' },
    { durabilty: 'full' },
    { readOnly: 'yes' },
    { strictTransactions: 1 },
    { lockTimeout: -1 },
    { idleTimeout: 'soon' },
    { cache: 1024 },
    { cache: { maxBytes: -1 } },
    { cache: { maxEntries: 1 } },
  ]) {
    await rejects(t, 'INVALID_OPTION', () => open({ ...mode.target, ...options }))
  }
})

inMode('memory', 'options given in place of a path do not show their password', async (t) => {
  const error = await rejects(t, 'INVALID_PATH', () =>
    destroy({ path: 'postgres://ann:secret@127.0.0.1/shop' }),
  )
  t.notRegex(error.message, /secret/)
})
