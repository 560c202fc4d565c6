import { createRequire } from 'node:module'
import { dirname, sep } from 'node:path'
import test from 'ava'
import * as imported from 'cairnkv'
import { storeWith } from './support/checks.mjs'
import { eachEngine, openForTest } from './support/modes.mjs'

const require = createRequire(import.meta.url)

test.serial('import and require give the very same exports', (t) => {
  const required = require('cairnkv')
  for (const name of ['open', 'destroy', 'protobuf', 'CairnError'])
    t.is(typeof imported[name], 'function', name)
  for (const name of Object.keys(required)) t.is(imported[name], required[name], name)
})

test.serial('a failure is an Error with a name, a code and a stack', async (t) => {
  const store = await (await openForTest(t, { engine: 'memory' })).store('notes')
  const error = await t.throwsAsync(() => store.getOrThrow('a'), {
    instanceOf: require('cairnkv').CairnError,
  })
  t.like(error, { name: 'CairnError', code: 'NOT_FOUND' })
  t.true(error.stack.includes(error.message))
})

eachEngine(
  'a reloaded module shares the open database and outlives the first handle',
  async (t, db, mode) => {
    const first = await storeWith(db, 'notes', { a: 1 })
    const built = dirname(require.resolve('cairnkv')) + sep
    const loaded = { ...require.cache }
    t.teardown(() => Object.assign(require.cache, loaded))
    for (const path of Object.keys(loaded)) {
      if (path.startsWith(built) || path.endsWith('.node')) delete require.cache[path]
    }
    const reloaded = require('cairnkv')
    t.not(reloaded.open, imported.open)

    const other = await reloaded.open(mode.target)
    t.teardown(() => other.close())
    const second = await other.store('notes')
    await Promise.all([first.put('b', 2), second.put('c', 3)])
    t.deepEqual([await first.get('c'), await second.get('b')], [3, 2])
    await db.close()
    t.is(await second.update('a', (value) => value + 1), 2)
  },
  { needs: ['durable'] },
)
