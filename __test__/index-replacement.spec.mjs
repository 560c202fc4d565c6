import { keysOf, outcome, rejects, storeWith, times } from './support/checks.mjs'
import { assertSound, eachEngine, openForTest } from './support/modes.mjs'
import { startChild } from './support/programs.mjs'

const durable = { needs: ['durable'] }
const exact = { indexes: { mail: { on: 'mail', unique: true } } }
const folded = { indexes: { mail: { on: ({ mail }) => mail.toLowerCase(), unique: true, version: 1 } } }
const byAlias = { indexes: { mail: { on: 'alias', unique: true, version: 1 } } }
const USERS = 5000

async function crowd(db) {
  const users = await db.store('people', exact)
  await users.putMany(times(USERS, (n) => [n, { mail: `U${n}@a.test`, alias: `alias ${n}` }]))
  return users
}

async function assertOldIndexWhole(t, users) {
  const described = { name: 'mail', on: ['mail'], unique: true, multi: false, version: 0, ready: true }
  t.deepEqual(await users.indexes(), [described])
  t.is(await users.by('mail').count(), await users.count())
  const { mail } = (await users.values({ limit: 1 }).toArray())[0]
  await rejects(t, 'UNIQUE_VIOLATION', () => users.put('twin', { mail }))
}

/** Options that call `work` after the first batch of a build. */
function midway(options, work) {
  const started = {}
  return [{ ...options, onProgress: () => void (started.work ??= work()) }, started]
}

eachEngine('an index whose successor fails to build goes on answering and being enforced', async (t, db) => {
  const users = await storeWith(db, 'people', { a: { mail: 'x@a.test' }, b: { mail: 'X@a.test' } }, exact)
  const error = await rejects(t, 'UNIQUE_VIOLATION', () => db.store('people', folded))
  t.like(error, { store: 'people', index: 'mail', key: 'b' })
  await assertOldIndexWhole(t, users)
  await assertOldIndexWhole(t, await db.store('people', exact))
})

eachEngine('the indexes of one open take over together or not at all', async (t, db) => {
  const users = await storeWith(
    db,
    'people',
    { a: { mail: 'a', alias: 1 }, b: { mail: 'b', alias: 2 } },
    exact,
  )
  const indexes = { ...byAlias.indexes, added: { on: () => 1 }, doomed: { on: () => 1, unique: true } }
  await rejects(t, 'UNIQUE_VIOLATION', () => db.store('people', { indexes }))
  await assertOldIndexWhole(t, users)
})

eachEngine('the old index answers and is enforced until its successor is whole', async (t, db) => {
  const users = await crowd(db)
  const [options, started] = midway(folded, () =>
    Promise.all([users.by('mail').get('U7@a.test'), outcome(users.put('twin', { mail: 'U4999@a.test' }))]),
  )
  await db.store('people', options)
  t.deepEqual(await started.work, [{ mail: 'U7@a.test', alias: 'alias 7' }, 'UNIQUE_VIOLATION'])
  t.deepEqual(await keysOf(users.by('mail'), { eq: 'u7@a.test' }), [7])
  t.is(await users.by('mail').count(), USERS)
})

for (const [kind, successor, twin] of [
  ['computed', folded, { mail: 'u3@A.test' }],
  ['field', byAlias, { mail: 'new', alias: 'alias 3' }],
]) {
  eachEngine(
    `a duplicate that old code writes behind the builder fails the build of a ${kind} successor`,
    async (t, db, { target }) => {
      const users = await crowd(await openForTest(t, target))
      const [options, started] = midway(successor, () => users.put(-1, twin))
      await rejects(t, 'UNIQUE_VIOLATION', () => db.store('people', options))
      await started.work
      t.deepEqual(await users.get(-1), twin)
      await assertOldIndexWhole(t, users)
    },
    durable,
  )
}

eachEngine(
  'a handle without the new function writes all through the build, and the successor misses nothing',
  async (t, db, { target }) => {
    const old = await crowd(await openForTest(t, target))
    const writers = times(16, async (lane) => {
      for (let turn = 0; ; turn++) {
        const key = (turn * 16 * 37 + lane) % USERS
        const result = await outcome(old.put(key, { mail: `Moved${key}-${turn}@a.test` }))
        if (result !== 'ok') return [result, (await old.indexes())[0].version]
      }
    })
    const users = await db.store('people', folded)
    for (const ending of await Promise.all(writers)) t.deepEqual(ending, ['INDEX_MISMATCH', 1])
    t.is(await users.by('mail').count({ gte: 'a' }), USERS)
    t.true((await users.by('mail').count({ prefix: 'moved' })) > 0)
  },
  durable,
)

eachEngine(
  'a build that is broken off leaves the old index, through a clear too, and can be resumed',
  async (t, db) => {
    const users = await crowd(db)
    const stop = new Error('stop')
    const onProgress = () => {
      throw stop
    }
    await t.throwsAsync(db.store('people', { ...folded, onProgress }), { is: stop })
    await assertOldIndexWhole(t, users)
    await users.clear()
    await users.putMany([
      [0, { mail: 'A' }],
      [1, { mail: 'a' }],
      [2, { mail: 2 }],
    ])
    await assertOldIndexWhole(t, users)
    await assertSound(db)
    await users.deleteMany([1, 2])
    await db.store('people', folded)
    t.deepEqual(await keysOf(users.by('mail'), { eq: 'a' }), [0])
  },
)

eachEngine(
  'a kill part-way through a replacement leaves the old index whole',
  async (t, db, { target, reopen }) => {
    await crowd(db)
    await db.close()
    const builder = startChild(t, 'stalled-builder', { target, ...byAlias })
    await builder.printed('stalled')
    await builder.kill()
    const reopened = await reopen()
    const users = await reopened.store('people', exact)
    await users.put(-1, { mail: 'new', alias: 'alias 3' })
    await assertOldIndexWhole(t, users)
    await users.delete(3)
    await reopened.store('people', byAlias)
    t.deepEqual(await keysOf(users.by('mail'), { eq: 'alias 3' }), [-1])
  },
  durable,
)

eachEngine('several opens that declare the same successor all get it, or all hear why not', async (t, db) => {
  const users = await crowd(db)
  await users.put('twin', { mail: 'u1@a.test' })
  const openAll = () => Promise.all(times(3, () => outcome(db.store('people', folded))))
  t.deepEqual(await openAll(), Array(3).fill('UNIQUE_VIOLATION'))
  await users.delete('twin')
  t.deepEqual(await openAll(), Array(3).fill('ok'))
  t.is(await users.by('mail').count({ prefix: 'u' }), USERS)
})

eachEngine(
  'an open fails too if another abandons its index just after it is defined',
  async (t, db, mode) => {
    await storeWith(db, 'people', { a: { mail: 'A' }, b: { mail: 'a' } }, exact)
    async function openAfter(turns) {
      for (let turn = 0; turn < turns; turn++) await new Promise(setImmediate)
      return outcome(db.store('people', folded))
    }
    for (const round of times(mode.remote ? 5 : 100)) {
      const outcomes = await Promise.all([0, round % 10, round % 37].map(openAfter))
      t.deepEqual(outcomes, Array(3).fill('UNIQUE_VIOLATION'), `round ${round}`)
    }
  },
)

eachEngine('dropIndex removes an unfinished successor too', async (t, db) => {
  const users = await crowd(db)
  const onProgress = () => {
    throw new Error('stop')
  }
  await t.throwsAsync(db.store('people', { ...folded, onProgress }), { message: 'stop' })
  t.true(await users.dropIndex('mail'))
  const reports = []
  await db.store('people', { ...folded, onProgress: ({ done }) => reports.push(done) })
  t.is(reports[0], 1024)
})

eachEngine('a replacement in a transaction commits or rolls back with it', async (t, db) => {
  const users = await storeWith(db, 'people', { a: { mail: 'A' } }, exact)
  const tx = await db.begin()
  t.deepEqual(await (await tx.store('people', folded)).by('mail').get('a'), { mail: 'A' })
  await tx.discard()
  await assertOldIndexWhole(t, users)
  await db.transaction((inner) => inner.store('people', folded))
  t.deepEqual(await users.by('mail').get('a'), { mail: 'A' })
})

eachEngine(
  'an index that a transaction adds to an empty store covers a record written beside it',
  async (t, db) => {
    const users = await db.store('people')
    let beside
    await db.transaction(async (tx) => {
      await tx.store('people', exact)
      await (beside ??= users.put('a', { mail: 'a' }))
    })
    t.deepEqual(await keysOf(users.by('mail')), ['a'])
  },
)

eachEngine('tx.store has the index functions that its database handle declared', async (t, db) => {
  const users = await db.store('people', folded)
  await db.transaction(async (tx) => (await tx.store('people')).put('a', { mail: 'A' }))
  await (await db.store('people')).put('b', { mail: 'B' })
  t.deepEqual(await keysOf(users.by('mail'), { gte: 'a' }), ['a', 'b'])
})

eachEngine('verify finds an index whose function changed without its version', async (t, db) => {
  const declare = (on, version) => db.store('people', { indexes: { mail: { on, version } } })
  await (await declare(({ mail }) => mail)).putMany(times(2500, (n) => [n, { mail: n === 2400 ? 'A' : 'a' }]))
  await assertSound(db)
  const changes = [
    ({ mail }) => mail.toLowerCase(),
    ({ mail }) => (mail === 'A' ? undefined : mail),
    ({ mail }) => (mail === 'A' ? mail.no.such : mail),
  ]
  for (const changed of changes) {
    await declare(changed)
    const { ok, problems } = await db.verify()
    t.false(ok)
    t.regex(problems.join(), /index "mail" of "people".*key 2400.*raise its version/)
  }
  await declare(changes[0], 1)
})

eachEngine('an index that another handle has dropped refuses no more writes', async (t, db) => {
  const users = await db.store('people', folded)
  await rejects(t, 'INVALID_VALUE', () => users.put('a', {}))
  await (await db.store('people')).dropIndex('mail')
  await users.put('a', {})
  t.deepEqual(await keysOf(users), ['a'])
})

eachEngine('a unique violation blames a record that the commit would leave with the value', async (t, db) => {
  const users = await storeWith(db, 'people', { held: { mail: 1 } }, exact)
  const entries = [
    ['a', { mail: 1 }],
    ['x', { mail: 1 }],
    ['x', {}],
  ]
  t.is((await rejects(t, 'UNIQUE_VIOLATION', () => users.putMany(entries))).key, 'a')
})
