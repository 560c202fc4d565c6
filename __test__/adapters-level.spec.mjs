import { existsSync } from 'node:fs'
import { join } from 'node:path'
import test from 'ava'
import { CairnLevel } from 'cairnkv/level'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { startChild } from './support/programs.mjs'

async function opened(t, ...args) {
  const level = new CairnLevel(...args)
  t.teardown(() => level.close())
  await level.open()
  return level
}

const inMemory = async (t, options) => opened(t, await openForTest(t, { engine: 'memory' }), options)
const put = (key, value) => ({ type: 'put', key, value })
const del = (key) => ({ type: 'del', key })

eachEngine(
  'Level reads from the moment of the call, and leaves a given database open',
  async (t, db, mode) => {
    if (!mode.sync) {
      t.is((await t.throwsAsync(new CairnLevel(db).open())).cause.code, 'SYNC_UNSUPPORTED')
      return t.throws(() => db.beginSync(), { code: 'SYNC_UNSUPPORTED' })
    }
    const level = await opened(t, db)
    await level.batch([put('a', '1'), put('b', '1')])
    const [snapshot, iterator, many] = [level.snapshot(), level.iterator(), level.getMany(['a', 'b'])]
    t.is(level.getSync('a', { snapshot }), '1')
    await level.batch([put('a', '2'), del('b')])
    await level.clear()
    t.deepEqual(await many, ['1', '1'])
    t.deepEqual(await iterator.all(), [
      ['a', '1'],
      ['b', '1'],
    ])
    t.deepEqual(await level.keys({ snapshot, reverse: true }).all(), ['b', 'a'])
    const last = level.batch([put('c', '3'), del('a')])
    await level.close()
    await last
    t.is(await (await db.store('level', { codec: 'bytes' })).count(), 1)
    t.deepEqual(await db.storeNames(), ['level'])
  },
)

test('the empty key and keys of any bytes are kept, in byte order', async (t) => {
  const level = await inMemory(t, { keyEncoding: 'hex', valueEncoding: 'hex' })
  const keys = ['', '00', '0000', '0001', '00ff', '01', 'c328', 'ff', 'ff00', 'ffff']
  await level.batch(keys.toReversed().map((key) => put(key, key)))
  t.deepEqual(
    await level.iterator().all(),
    keys.map((key) => [key, key]),
  )
  t.deepEqual([level.getSync(''), await level.has('')], ['', true])
  for (const [at, key] of keys.entries()) {
    t.deepEqual(await level.keys({ gt: key }).all(), keys.slice(at + 1))
    t.deepEqual(await level.keys({ lte: key }).all(), keys.slice(0, at + 1))
  }
  await level.clear({ lt: '' })
  await level.batch([del(''), del('00'), put('01', '')])
  t.deepEqual(await level.keys().all(), keys.slice(2))
})

test('Level writes apply in call order, and a bad batch fails whole and alone', async (t) => {
  const level = await inMemory(t)
  const reused = Buffer.from('kept')
  const writes = [
    level.put('a', '1'),
    level.batch([del('a'), put('b', '1'), put('c', '1'), del('c'), del('d'), put('d', '1')]),
    t.throwsAsync(level.batch([del('d'), put('k'.repeat(3000), '1')]), { code: 'KEY_TOO_LARGE' }),
    level.put('b', reused, { valueEncoding: 'buffer' }),
  ]
  reused.fill(0)
  await Promise.all(writes)
  t.deepEqual(await level.iterator().all(), [
    ['b', 'kept'],
    ['d', '1'],
  ])
})

inMode(
  'btree',
  'Level makes a directory only if it may, keeps its data there, and lets go of it',
  async (t) => {
    const path = join(temporaryDirectory(t), 'db')
    const refusal = async (options) => (await t.throwsAsync(new CairnLevel(path, options).open())).cause.code
    t.is(await refusal({ createIfMissing: false }), 'STORE_NOT_FOUND')
    t.false(existsSync(path))
    const level = await opened(t, path, { errorIfExists: true, compression: false })
    await level.put('a', '1')
    await level.close()
    t.is(await refusal({ errorIfExists: true }), 'STORE_EXISTS')
    const again = await opened(t, path, { createIfMissing: false })
    t.is(await again.get('a'), '1')
    await again.close()
    await startChild(t, 'holder', { path }).printed('holding')
    t.is(await refusal({ openOptions: { lockTimeout: 0 } }), 'LEVEL_LOCKED')
  },
)

test('CairnLevel refuses what is neither a path nor a database', (t) => {
  for (const args of [[], [''], [Promise.resolve()], ['db', { store: '' }]])
    t.throws(() => new CairnLevel(...args), { code: 'INVALID_OPTION' })
})
