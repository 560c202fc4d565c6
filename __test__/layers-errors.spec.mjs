// The errors of the layers say in fields what they are about.
import { once } from 'node:events'
import { mkdirSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { CairnError, encodeKey } from 'cairnkv'
import { adminHandler } from 'cairnkv/admin'
import { openDirectory } from 'cairnkv/files'
import { lru } from 'cairnkv/lru'
import { relation } from 'cairnkv/relation'
import { rejects, storeWith } from './support/checks.mjs'
import { cli } from './support/cli.mjs'
import { inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

const memory = (t) => openForTest(t, { engine: 'memory' })

inMode('memory', "a relation's errors name it, and the index or edge", async (t) => {
  const db = await memory(t)
  const indexes = { tag: { on: 'tag', unique: true } }
  t.like(await rejects(t, 'INVALID_OPTION', () => relation(db, 'pals', { twoWay: true, indexes })), {
    store: 'pals',
    index: 'tag',
  })
  const knows = await relation(db, 'knows')
  const { store, key } = await rejects(t, 'INVALID_VALUE', () => knows.invert().add('b', 'a', null))
  t.deepEqual({ store, key }, { store: 'knows', key: [encodeKey('a'), encodeKey('b')] })
  t.is((await rejects(t, 'INVALID_OPTION', () => knows.targetRecords('a'))).store, 'knows')
})

inMode('memory', 'distinct names the record that it cannot compare, by its whole key', async (t) => {
  const view = (await (await memory(t)).store('notes')).under('ada')
  await view.put([1, 2], 'x')
  const { store, key } = await rejects(t, 'INVALID_VALUE', () =>
    view
      .query()
      .distinct(async () => Symbol())
      .count(),
  )
  t.deepEqual({ store, key }, { store: 'notes', key: ['ada', 1, 2] })
})

inMode('memory', 'the errors of a cache and of a directory name the key', async (t) => {
  const cache = lru({ maxBytes: 10 })
  t.is((await rejects(t, 'VALUE_TOO_LARGE', () => cache.put('a', 'x'.repeat(20)))).key, 'a')
  t.is((await rejects(t, 'INVALID_VALUE', () => cache.put('b', undefined))).key, 'b')
  t.is((await rejects(t, 'INVALID_VALUE', () => cache.put('c', () => {}))).key, 'c')

  const files = await openDirectory(temporaryDirectory(t))
  writeFileSync(files.pathOf('torn'), '{')
  mkdirSync(files.pathOf('taken'))
  t.is((await rejects(t, 'DECODE_FAILED', () => files.get('torn'))).key, 'torn')
  t.is((await rejects(t, 'INVALID_VALUE', () => files.put('odd', undefined))).key, 'odd')
  t.is((await rejects(t, 'IO', () => files.put('taken', 1))).key, 'taken')
})

inMode('memory', 'an admin error has its fields, but only for a caller who was let in', async (t) => {
  const db = await memory(t)
  const notes = await storeWith(db, 'notes', { a: 1 })
  const failure = new CairnError('NOT_FOUND', 'secret', { store: 'notes', index: 'by', key: ['a', 1n] })
  class Options {
    #reported = []
    authorize({ headers }) {
      if (headers.authorization !== 'yes') throw failure
      return this.#reported.length > 0
    }
    onError(error) {
      this.#reported.push(error)
    }
  }
  const server = createServer(adminHandler(db, new Options()))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => void server.close().closeAllConnections())
  const errorOf = async (method, path, authorization) => {
    const url = `http://127.0.0.1:${server.address().port}${path}`
    const { message: _, ...error } = (await (await fetch(url, { method, headers: { authorization } })).json())
      .error
    return error
  }

  t.deepEqual(await errorOf('GET', '/stats', 'no'), { code: 'NOT_FOUND' })
  t.deepEqual(await errorOf('DELETE', '/stores/gone', 'yes'), { code: 'STORE_NOT_FOUND', store: 'gone' })
  db.stats = () => Promise.reject(failure)
  t.deepEqual(await errorOf('GET', '/stats', 'yes'), {
    code: 'NOT_FOUND',
    store: 'notes',
    index: 'by',
    key: ['a', { $bigint: '1' }],
  })
  t.is(await notes.count(), 1)
})

inMode('btree', 'an import names the line that a unique index refuses, whatever its key is', async (t) => {
  const path = join(temporaryDirectory(t), 'db')
  const db = await openForTest(t, path)
  await storeWith(
    db,
    'users',
    { old: { mail: 'taken' } },
    { indexes: { mail: { on: 'mail', unique: true } } },
  )
  // The first key is also the index value, which the message quotes.
  for (const [input, ...flags] of [
    ['id,mail\ntaken,free\nb,taken\n', '--key', 'id'],
    ['id,mail\n1,free\n2,taken\n', '--key', 'id', '--key-type', 'number'],
    ['id,mail\n1,free\n2,taken\n'],
  ]) {
    const { err } = await cli(['import', path, 'users', '-', ...flags], { input })
    t.regex(err, /UNIQUE_VIOLATION: line 3: .*Nothing was imported/)
  }
})
