import { contents, gate, keysOf, outcome, rejects, storeWith, times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const stop = new Error('stop')

/** Runs `body` in a transaction or savepoint of `scope`, which then throws. */
function undone(t, scope, body) {
  const run = async (tx) => {
    await body(tx)
    throw stop
  }
  return t.throwsAsync(() => scope.transaction(run), { is: stop })
}

eachEngine('a transaction commits to several stores at once and gives its result', async (t, db) => {
  const [left, right] = [await db.store('left'), await db.store('right')]
  const result = await db.transaction(async (tx) => {
    await left.in(tx).put('a', 1)
    await right.in(tx).put('a', 2)
    t.deepEqual([await left.in(tx).get('a'), await left.get('a')], [1, undefined])
    return 'result'
  })
  t.deepEqual([result, await left.get('a'), await right.get('a')], ['result', 1, 2])
  t.is((await left.getEntry('a')).version, (await right.getEntry('a')).version)
})

eachEngine('discard undoes repeated puts and a clear; commit keeps the last write', async (t, db) => {
  const store = await storeWith(db, 'notes', { k: 0, other: 0 })
  for (const [write, finish, k] of [
    [(inside) => inside.put('k', 1).then(() => inside.put('k', 2)), 'discard', 0],
    [(inside) => inside.delete('k').then(() => inside.put('k', 5)), 'commit', 5],
    [(inside) => inside.clear(), 'discard', 5],
  ]) {
    const tx = await db.begin()
    await write(store.in(tx))
    await tx[finish]()
    t.deepEqual(await contents(store), { k, other: 0 })
  }
})

eachEngine('reads, scans and cursors in a transaction see its own writes', async (t, db) => {
  const store = await storeWith(db, 'notes', { a: 1, c: 3, e: 5 })
  await db.transaction(async (tx) => {
    const inside = store.in(tx)
    await inside.put('b', 2)
    await inside.delete('c')
    await inside.replace('e', 6)
    t.deepEqual(await contents(inside), { a: 1, b: 2, e: 6 })
    t.deepEqual(await keysOf(inside, { reverse: true, limit: 2 }), ['e', 'b'])
    const cursor = inside.cursor({ reverse: true })
    cursor.seek('d')
    t.deepEqual(await cursor.next(), ['b', 2])
    await cursor.close()
    t.is(await inside.get(await inside.insert(7)), 7)
    t.is(await inside.count(), 4)
  })
})

eachEngine('a transaction can rewrite the rows that it is scanning', async (t, db) => {
  const store = await db.store('numbers')
  await store.putMany(times(2000, (index) => [index, index]))
  await db.transaction(async (tx) => {
    for await (const [key, value] of store.in(tx).entries()) await store.in(tx).put(key, value + 1)
  })
  t.deepEqual(
    await store.values().toArray(),
    times(2000, (index) => index + 1),
  )
})

eachEngine('a finished transaction refuses everything but another discard', async (t, db) => {
  const store = await storeWith(db, 'notes', { a: 1 }, { cache: { maxEntries: 10 } })
  for (const finish of ['commit', 'discard', Symbol.asyncDispose]) {
    const tx = await db.begin()
    const inside = store.in(tx)
    await inside.put('a', finish === 'commit' ? 2 : 3)
    await tx[finish]()
    await rejects(t, 'TRANSACTION_FINISHED', () => tx.commit())
    await rejects(t, 'TRANSACTION_FINISHED', () => inside.get('a'))
    await rejects(t, 'TRANSACTION_FINISHED', () => inside.put('a', 4))
    await rejects(t, 'TRANSACTION_FINISHED', () => tx.storeNames())
    if (finish !== 'commit') await tx.discard()
    t.is(await store.get('a'), 2)
  }
})

eachEngine('a callback transaction has no commit or discard and ends with its body', async (t, db) => {
  const store = await db.store('notes')
  const { leaked } = await db.transaction(async (tx) => {
    t.deepEqual([tx.commit, tx.discard], [undefined, undefined])
    return { leaked: store.in(tx) }
  })
  await rejects(t, 'TRANSACTION_FINISHED', () => leaked.put('a', 1))
})

eachEngine('a read-only transaction refuses every write and never conflicts', async (t, db) => {
  const store = await storeWith(db, 'notes', { a: 1 })
  const hits = await db.counters('hits')
  const tryWrites = async (tx) => {
    const inside = store.in(tx)
    const before = await inside.get('a')
    for (const write of [
      () => inside.put('a', 0),
      () => inside.insert(0),
      () => inside.update('a', () => 0),
      () => inside.delete('a'),
      () => inside.clear(),
      () => inside.expire('a', 1),
      () => hits.in(tx).add('a'),
      () => tx.store('new'),
      () => tx.dropStore('notes'),
    ]) {
      await rejects(t, 'READ_ONLY', write)
    }
    await store.put('a', before + 1)
    return inside.get('a')
  }
  t.is(await db.view(tryWrites), 1)
  const tx = await db.begin({ readOnly: true })
  t.is(await tryWrites(tx), 2)
  await tx.commit()
})

eachEngine('creating and dropping stores commits or rolls back with the rest', async (t, db) => {
  const old = await storeWith(db, 'old', { a: 1 })
  const migrate = async (tx) => {
    await (await tx.store('new')).put('a', await old.in(tx).get('a'))
    t.true(await tx.dropStore('old'))
    t.deepEqual([await tx.storeNames(), await db.storeNames()], [['new'], ['old']])
  }
  await undone(t, db, migrate)
  t.deepEqual([await db.storeNames(), await old.get('a')], [['old'], 1])
  await db.transaction(migrate)
  t.deepEqual([await db.storeNames(), await contents(await db.store('new'))], [['new'], { a: 1 }])
})

eachEngine('a savepoint that throws is undone, and the transaction goes on', async (t, db) => {
  const store = await storeWith(db, 'notes', { stored: 0 })
  await db.transaction(async (tx) => {
    await store.in(tx).put('outer', 1)
    await undone(t, tx, async (inner) => {
      await store.in(inner).clear()
      await inner.store('abandoned')
      await inner.transaction((innermost) => store.in(innermost).put('nested', 2))
    })
    t.is(await tx.transaction((inner) => store.in(inner).update('outer', (value) => value + 2)), 3)
  })
  t.deepEqual([await contents(store), await db.storeNames()], [{ outer: 3, stored: 0 }, ['notes']])
})

eachEngine('a value stays readable when the first write of its shape was undone', async (t, db, mode) => {
  let store = await db.store('notes')
  await undone(t, db, (tx) => store.in(tx).put('lost', { x: 1, y: 2 }))
  await db.transaction(async (tx) => {
    await undone(t, tx, (inner) => store.in(inner).put('lost', { z: 1 }))
    await store.in(tx).put('a', { z: 2 })
  })
  await rejects(t, 'NOT_FOUND', () => store.replace('lost', { w: 1 }))
  await Promise.all([store.put('b', { x: 3, y: 4 }), store.put('c', { w: 5 })])
  if (mode.durable) store = await (await mode.reopen()).store('notes')
  t.deepEqual(await contents(store), { a: { z: 2 }, b: { x: 3, y: 4 }, c: { w: 5 } })
})

eachEngine('of three concurrent transactions, the one that throws leaves nothing', async (t, db) => {
  const store = await db.store('notes', { cache: { maxEntries: 10 } })
  const write = (key) => async (tx) => {
    await store.in(tx).put(key, { key })
    await store.in(tx).get(key)
  }
  await Promise.all([db.transaction(write('a')), undone(t, db, write('b')), db.transaction(write('c'))])
  t.deepEqual(await store.getMany(['a', 'b', 'c']), [{ key: 'a' }, undefined, { key: 'c' }])
  t.is(await store.count(), 2)
})

eachEngine('a paused transaction hides its writes, blocks no one and undoes only its own', async (t, db) => {
  const store = await storeWith(db, 'notes', { a: 'start' })
  const [written, resume] = [gate(), gate()]
  const failed = undone(t, db, async (tx) => {
    await store.in(tx).put('a', 'doomed')
    written.release()
    await resume.released
  })
  await written.released
  t.is(await store.get('a'), 'start')
  await store.put('a', 'outside')
  resume.release()
  await failed
  t.is(await store.get('a'), 'outside')
})

eachEngine('100,000 writes and a 10 MB value commit together', async (t, db) => {
  const store = await db.store('bulk')
  const large = 'x'.repeat(10_000_000)
  await db.transaction(async (tx) => {
    const inside = store.in(tx)
    for (let index = 0; index < 100_000; index++) await inside.put(index, { index })
    await inside.put('large', large)
  })
  t.deepEqual([await store.count(), await store.get(99_999)], [100_001, { index: 99_999 }])
  t.true((await store.get('large')) === large)
})

eachEngine('an aborted transaction writes nothing and gives the reason', async (t, db) => {
  const store = await db.store('notes')
  const controller = new AbortController()
  const { signal } = controller
  const body = async (tx) => {
    await store.in(tx).put('a', 1)
    controller.abort(stop)
  }
  t.is((await rejects(t, 'ABORTED', () => db.transaction(body, { signal }))).cause, stop)
  await rejects(t, 'ABORTED', () => db.transaction(() => t.fail('the body must not start'), { signal }))
  t.is(await store.count(), 0)
})

eachEngine('a call without in(tx), or a second transaction, is independent of the body', async (t, db) => {
  const store = await db.store('notes')
  await undone(t, db, async () => {
    await store.put('plain', 1)
    await db.transaction((other) => store.in(other).put('second', 2))
  })
  t.deepEqual(await contents(store), { plain: 1, second: 2 })
})

eachEngine(
  'strictTransactions refuses those slips, and leaves concurrent code alone',
  async (t, db) => {
    const store = await db.store('notes')
    const [entered, resume] = [gate(), gate()]
    const running = db.transaction(async (tx) => {
      entered.release()
      await resume.released
      await rejects(t, 'OUTSIDE_TRANSACTION', () => store.put('slip', 1))
      await rejects(t, 'OUTSIDE_TRANSACTION', () => store.get('slip'))
      await rejects(t, 'OUTSIDE_TRANSACTION', () => db.transaction(async () => {}))
      await tx.transaction((inner) => store.in(inner).put('inside', 1))
    })
    await entered.released
    t.is(await outcome(store.put('beside', 1)), 'ok')
    resume.release()
    await running
    t.is(await store.update('inside', (value) => value + 1), 2)
    t.deepEqual(await contents(store), { beside: 1, inside: 2 })
  },
  { options: { strictTransactions: true } },
)
