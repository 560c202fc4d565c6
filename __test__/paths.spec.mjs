import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { pathToFileURL } from 'node:url'
import test from 'ava'
import { destroy, open } from 'cairnkv'
import { contents, rejects, storeWith } from './support/checks.mjs'
import { eachEngine, openForTest, temporaryDirectory } from './support/modes.mjs'

const onDisk = { needs: ['onDisk'] }
const markerIn = (path) => join(path, 'cairnkv.json')

test.serial('dotted, accented, nested and relative paths and file URLs all open alike', async (t) => {
  const root = temporaryDirectory(t)
  for (const name of ['app.v2', '.data', 'café db', '100% #1', 'missing/parents/db']) {
    const path = join(root, name)
    const forms = [path, pathToFileURL(path), pathToFileURL(path).href, relative('.', path), { path }]
    for (const [index, form] of forms.entries()) {
      const db = await openForTest(t, form)
      t.is(await (await db.counters('opens')).add('total'), index + 1, `${name}, form ${index}`)
      await db.close()
    }
    t.like(JSON.parse(readFileSync(markerIn(path), 'utf8')), { format: 2, engine: 'btree' })
  }
})

test.serial('an empty directory becomes a database', async (t) => {
  const path = temporaryDirectory(t)
  t.is((await (await openForTest(t, path)).stats()).engine, 'btree')
})

test.serial('what is not a database directory is refused and left untouched', async (t) => {
  const directory = temporaryDirectory(t)
  const file = join(directory, 'thesis.txt')
  writeFileSync(file, 'precious')
  for (const path of ['', 7, null, 'nul\0byte', file, directory]) {
    await rejects(t, 'INVALID_PATH', () => open(path))
    await rejects(t, 'INVALID_PATH', () => destroy(path))
  }
  t.deepEqual([readdirSync(directory), readFileSync(file, 'utf8')], [['thesis.txt'], 'precious'])
})

test.serial('an open that is refused creates nothing', async (t) => {
  const path = join(temporaryDirectory(t), 'missing')
  await rejects(t, 'NOT_FOUND', () => open(path, { readOnly: true }))
  await rejects(t, 'INVALID_OPTION', () => open(path, { durability: 'none' }))
  await destroy(path)
  t.false(existsSync(path))
})

test.serial('memory databases share nothing', async (t) => {
  await (await openForTest(t, { engine: 'memory' })).store('notes')
  t.deepEqual(await (await openForTest(t, { engine: 'memory' })).storeNames(), [])
})

eachEngine(
  'a directory remembers its engine',
  async (t, db, mode) => {
    await db.close()
    t.is((await (await openForTest(t, mode.path)).stats()).engine, mode.engine)
  },
  onDisk,
)

eachEngine(
  'a directory in a newer format is refused and left untouched',
  async (t, db, mode) => {
    await storeWith(db, 'notes', { a: 1 })
    await db.close()
    const marker = readFileSync(markerIn(mode.path), 'utf8')
    const newer = JSON.stringify({ ...JSON.parse(marker), format: 999 })
    writeFileSync(markerIn(mode.path), newer)
    t.regex((await rejects(t, 'UNSUPPORTED_FORMAT', () => open(mode.target))).message, /999/)
    t.is(readFileSync(markerIn(mode.path), 'utf8'), newer)
    writeFileSync(markerIn(mode.path), marker)
    t.is(await (await (await mode.reopen()).store('notes')).get('a'), 1)
  },
  onDisk,
)

eachEngine(
  'destroy removes a database only once it is closed',
  async (t, db, mode) => {
    const store = await storeWith(db, 'notes', { a: 1 })
    await rejects(t, 'LOCKED', () => destroy(mode.path))
    t.is(await store.get('a'), 1)
    await db.close()
    await destroy(mode.path)
    t.false(existsSync(mode.path))
    t.deepEqual(await (await mode.reopen()).storeNames(), [])
  },
  onDisk,
)

eachEngine(
  'destroy spares files that someone else put in the directory',
  async (t, db, mode) => {
    await db.close()
    const photos = join(mode.path, 'photos')
    mkdirSync(photos)
    writeFileSync(join(photos, 'cat.jpg'), 'cat')
    writeFileSync(join(mode.path, 'notes.txt'), 'mine')
    await destroy(mode.path)
    t.deepEqual(
      [readdirSync(mode.path).toSorted(), readdirSync(photos)],
      [['notes.txt', 'photos'], ['cat.jpg']],
    )
    rmSync(mode.path, { recursive: true })
  },
  onDisk,
)

eachEngine(
  'a second handle, through a symlink, shares the database and outlives the first',
  async (t, db, mode) => {
    const link = join(temporaryDirectory(t), 'link')
    symlinkSync(mode.path, link, 'junction')
    const first = await storeWith(db, 'notes', { a: 1 })
    const second = await (await openForTest(t, { ...mode.target, path: link })).store('notes')
    await db.close()
    await db.close()
    await rejects(t, 'CLOSED', () => first.get('a'))
    await second.put('b', 2)
    t.deepEqual(await contents(second), { a: 1, b: 2 })
  },
  onDisk,
)
