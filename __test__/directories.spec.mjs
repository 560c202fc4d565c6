import fs from 'node:fs/promises'
import { join } from 'node:path'
import test from 'ava'
import { openDirectory } from 'cairnkv/files'
import { jsonFiles } from 'cairnkv/mirror'
import { rejects, storeWith, throws } from './support/checks.mjs'
import { openForTest, temporaryDirectory } from './support/modes.mjs'

test.serial('the layers refuse a URL that names no path, and make no directory of it', async (t) => {
  const before = process.cwd()
  process.chdir(temporaryDirectory(t))
  t.teardown(() => process.chdir(before))
  for (const url of ['postgres://ada:secret@localhost/app', 's3://bucket/key', 'file:///a%2fb']) {
    const errors = [
      await rejects(t, 'INVALID_PATH', () => openDirectory(url)),
      throws(t, 'INVALID_PATH', () => jsonFiles(url)),
    ]
    for (const { message } of errors) t.notRegex(message, /secret|server/)
  }
  t.deepEqual(await fs.readdir('.'), [])
})

test.serial('files are written where the file system cannot sync a directory', async (t) => {
  const root = temporaryDirectory(t)
  const { open } = fs
  t.teardown(() => (fs.open = open))
  fs.open = async (...args) => {
    const file = await open(...args)
    if ((await file.stat()).isDirectory())
      file.sync = () => Promise.reject(Object.assign(new Error('invalid argument'), { code: 'EINVAL' }))
    return file
  }
  const db = await openForTest(t, { engine: 'memory' })
  await storeWith(db, 'notes', { a: 1 })
  t.deepEqual(await db.dump(join(root, 'dump')), { records: 1 })
  const backend = jsonFiles(join(root, 'mirror'))
  await backend.apply({ stores: [], checkpoint: 'first' })
  t.is(await backend.checkpoint(), 'first')
})
