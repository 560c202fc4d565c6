// Choosing an engine and a mode for a directory, and changing one's mind.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { destroy, open } from 'cairnkv'
import { contents, rejects, storeWith, times } from './support/checks.mjs'
import { assertSound, eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { startChild, startProcess } from './support/programs.mjs'

const newPath = (t) => join(temporaryDirectory(t), 'db')

async function statsOf(path, options) {
  const db = await open(path, options)
  return db.stats().finally(() => db.close())
}

async function runCluster(t, input) {
  const { code, stderr, lines } = await startChild(t, 'cluster', input).ended
  t.is(code, 0, stderr)
  return JSON.parse(lines[0])
}

eachEngine(
  'another engine than the directory has is refused, naming both, open or closed',
  async (t, db, mode) => {
    await storeWith(db, 'notes', { a: 1 })
    const engine = mode.engine === 'lsm' ? 'btree' : 'lsm'
    for (const _ of ['open', 'closed']) {
      const { message } = await rejects(t, 'INVALID_OPTION', () => open(mode.path, { engine }))
      t.true(message.includes('lsm') && message.includes('btree'), message)
      await db.close()
    }
    t.deepEqual(await contents(await (await mode.reopen()).store('notes')), { a: 1 })
  },
  { needs: ['onDisk'] },
)

inMode('lsm', 'multiProcess and readOnly are refused with the reason', async (t) => {
  const path = newPath(t)
  const refused = async (options) => {
    for (const name of ['multiProcess', 'readOnly']) {
      const { message } = await rejects(t, 'INVALID_OPTION', () => open(path, { ...options, [name]: true }))
      t.true(message.includes('lsm') && message.includes(name), message)
    }
  }
  await refused({ engine: 'lsm' })
  t.false(existsSync(path))
  await statsOf(path, { engine: 'lsm' })
  await refused({})
  t.like(await statsOf(path), { engine: 'lsm', multiProcess: false })
})

inMode('lsm', 'a second cluster worker gets LOCKED, as any second process would', async (t) => {
  const target = { path: newPath(t), engine: 'lsm', lockTimeout: 200 }
  const reports = await runCluster(t, { target, workers: 2, additions: 5 })
  t.deepEqual(reports.map(({ code }) => code ?? 'ok').toSorted(), ['LOCKED', 'ok'])
  t.is(await (await (await openForTest(t, target)).store('totals')).get('n'), 5)
})

inMode('multiProcess', 'four cluster workers add 1 a thousand times each, with no option', async (t) => {
  const path = newPath(t)
  const reports = await runCluster(t, { target: path, workers: 4, additions: 1000 })
  t.deepEqual(
    reports,
    times(4, () => ({ engine: 'btree', multiProcess: true })),
  )
  const db = await openForTest(t, path)
  t.is(await (await db.store('totals')).get('n'), 4000)
  await assertSound(db)
})

inMode('multiProcess', 'false keeps it off in a cluster worker', async (t) => {
  const target = { path: newPath(t), multiProcess: false }
  const reports = await runCluster(t, { target, workers: 1, additions: 1 })
  t.deepEqual(reports, [{ engine: 'btree', multiProcess: false }])
})

inMode('memory', 'a cluster worker has a database of its own', async (t) => {
  const reports = await runCluster(t, { target: { engine: 'memory' }, workers: 1, additions: 1 })
  t.deepEqual(reports, [{ engine: 'memory', multiProcess: false }])
})

inMode('multiProcess', 'the directory remembers the mode until it is told otherwise', async (t) => {
  const path = newPath(t)
  t.false((await statsOf(path)).multiProcess)
  for (const multiProcess of [true, false, true]) {
    t.like(await statsOf(path, { multiProcess }), { multiProcess })
    t.like(await statsOf(path), { multiProcess })
  }
})

for (const multiProcess of [true, false]) {
  const [from, to] = multiProcess ? ['on', 'off'] : ['off', 'on']

  inMode('multiProcess', `it cannot be turned ${to} while another process has it ${from}`, async (t) => {
    const path = newPath(t)
    const other = await startProcess(t, { path, multiProcess })
    await rejects(t, 'LOCKED', () => open(path, { multiProcess: !multiProcess, lockTimeout: 100 }))
    await rejects(t, 'LOCKED', () => destroy(path))
    await other.call('store', 'put', 'a', 1)
    await other.call('db', 'close')
    t.like(await statsOf(path), { multiProcess })
    t.like(await statsOf(path, { multiProcess: !multiProcess }), { multiProcess: !multiProcess })
  })
}

inMode('multiProcess', 'a database moves between the modes after each crash and loses nothing', async (t) => {
  const path = newPath(t)
  const keys = []
  for (const round of times(5)) {
    const multiProcess = round % 2 === 1
    const other = await startProcess(t, { path, multiProcess })
    t.like(await other.call('db', 'stats'), { multiProcess })
    t.is(Math.max(...(await other.call('add', 'total', 10))), (round + 1) * 10)
    await other.call('leaveWorkUnfinished')
    keys.push(...(await other.call('insert', 100)))
    await other.terminate()
  }
  // Both race to replay the log that the last, exclusive, process left behind.
  const target = { path, multiProcess: true }
  const [db, other] = await Promise.all([openForTest(t, target), startProcess(t, target)])
  const expected = times(500, (index) => index % 100)
  t.deepEqual(await (await db.store('shared')).getMany(keys), expected)
  t.deepEqual(await other.call('store', 'getMany', [...keys, 'uncommitted']), [...expected, undefined])
  await assertSound(db)
})

inMode('btree', 'an option of another engine is refused by name, and creates nothing', async (t) => {
  const path = newPath(t)
  for (const [name, value] of Object.entries({ table: 'notes', poolSize: 2, multiProcess: 'yes' })) {
    t.regex((await rejects(t, 'INVALID_OPTION', () => open(path, { [name]: value }))).message, RegExp(name))
  }
  await rejects(t, 'INVALID_OPTION', () => open({ engine: 'memory', multiProcess: true }))
  t.false(existsSync(path))
})
