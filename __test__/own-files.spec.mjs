import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import test from 'ava'
import { destroy, open, restore } from 'cairnkv'
import { openDirectory } from 'cairnkv/files'
import { jsonFiles } from 'cairnkv/mirror'
import { contents, outcome, rejects, storeWith } from './support/checks.mjs'
import { assertSound, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { startChild } from './support/programs.mjs'

const targets = { btree: { engine: 'btree' }, multiProcess: { multiProcess: true }, lsm: { engine: 'lsm' } }
const [onUnix, onLinux] = [process.platform !== 'win32', process.platform === 'linux']
const asRoot = process.geteuid?.() === 0
const SERVICE = [4321, 8765]

const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}`, import.meta.url))
const below = (path) => fs.readdirSync(path, { recursive: true }).map((name) => join(path, name))
const ownerOf = (path) => [fs.statSync(path).uid, fs.statSync(path).gid]

/** The body gets the options for a directory that does not exist yet. */
function onDisk(title, body, applies = true) {
  for (const [name, options] of applies ? Object.entries(targets) : [])
    inMode(name, title, (t) => body(t, { ...options, path: join(temporaryDirectory(t), 'db') }))
}

async function make(target, records) {
  const db = await open(target)
  await storeWith(db, 'notes', records)
  await db.close()
}

async function notesIn(target) {
  const db = await open(target)
  try {
    await assertSound(db)
    return await contents(await db.store('notes'))
  } finally {
    await db.close()
  }
}

onDisk(
  'a handle whose directory was moved leaves the database that took its path alone',
  async (t, target) => {
    const [db, moved] = [await openForTest(t, target), `${target.path}-moved`]
    const notes = await storeWith(db, 'notes', { first: 1 })
    fs.renameSync(target.path, moved)
    await make(target, { second: 2 })
    const other = await openForTest(t, target)
    const names = below(target.path)
    if (onLinux) await notes.put('later', 3).then(() => db.compact())
    else await rejects(t, 'IO', () => notes.put('later', 3))
    await db.close()
    t.deepEqual(below(target.path), names)
    await other.close()
    t.deepEqual(await notesIn(target), { second: 2 })
    t.deepEqual(await notesIn(moved), onLinux ? { first: 1, later: 3 } : { first: 1 })
  },
  onUnix,
)

onDisk(
  'a handle keeps to its directory when the link to it is changed',
  async (t, target) => {
    const [link, other] = [`${target.path}-link`, `${target.path}-other`]
    await make(target, { first: 1 })
    await make({ ...target, path: other }, { second: 2 })
    fs.symlinkSync(target.path, link)
    const db = await openForTest(t, link)
    fs.unlinkSync(link)
    fs.symlinkSync(other, link)
    await storeWith(db, 'notes', { later: 3 })
    await db.compact()
    await db.close()
    t.deepEqual([await notesIn(target), await notesIn(other)], [{ first: 1, later: 3 }, { second: 2 }])
  },
  onUnix,
)

onDisk(
  'a restore whose target was moved spares the database that took its path',
  async (t, target) => {
    const file = `${target.path}.dump`
    await (await openForTest(t, { engine: 'memory' })).dump(file)
    for (const isWhole of [true, false]) {
      async function* source() {
        fs.renameSync(target.path, `${target.path}-${isWhole}`)
        await make(target, { second: 2 })
        if (isWhole) yield fs.readFileSync(file)
      }
      await rejects(t, isWhole ? 'IO' : 'CORRUPTED', () => restore(source(), target))
      t.deepEqual(await notesIn(target), { second: 2 })
      await destroy(target.path)
    }
  },
  onUnix,
)

for (const durability of ['full', 'relaxed']) {
  onDisk(
    `a ${durability} put is refused once the directory is removed, and spares its successor`,
    async (t, target) => {
      const db = await openForTest(t, { ...target, durability })
      const notes = await storeWith(db, 'notes', { a: 1 })
      fs.rmSync(target.path, { recursive: true })
      await rejects(t, 'IO', () => notes.put('b', 2))
      await make(target, { second: 2 })
      await rejects(t, 'IO', () => notes.put('b', 2))
      await rejects(t, 'IO', () => db.compact())
      t.false((await db.verify()).ok)
      await db.close()
      t.deepEqual(await notesIn(target), { second: 2 })
    },
    onUnix,
  )
}

onDisk(
  'a put is refused while any file that the database needs is away',
  async (t, target) => {
    await make(target, { a: 1 })
    const db = await openForTest(t, target)
    const [notes, away] = [await db.store('notes'), `${target.path}-away`]
    // Otherwise the merge that `lsm` starts on opening could replace a file that has been listed.
    await db.compact()
    for (const path of below(target.path).filter((each) => !each.endsWith('.pid'))) {
      fs.renameSync(path, away)
      t.is(await outcome(notes.put('b', 2)), 'IO', path)
      t.false((await db.verify()).ok, path)
      fs.renameSync(away, path)
      await notes.put('c', 3)
    }
    t.deepEqual(await contents(notes), { a: 1, c: 3 })
  },
  onUnix,
)

onDisk('a directory that has lost its marker gives its data or is refused', async (t, target) => {
  await make(target, { a: 1 })
  const { path } = target
  fs.rmSync(join(path, 'cairnkv.json'))
  await rejects(t, 'CORRUPTED', () => open(path, { readOnly: true }))
  await rejects(t, 'CORRUPTED', () => open(path, { engine: target.engine === 'lsm' ? 'btree' : 'lsm' }))
  t.deepEqual(await notesIn(path), { a: 1 })
})

onDisk(
  'a directory that has lost its marker and the bytes of its tree is refused, and can be destroyed',
  async (t, target) => {
    await make(target, { a: 1 })
    fs.rmSync(join(target.path, 'cairnkv.json'))
    if (target.engine === 'lsm') fs.rmSync(join(target.path, 'lsm/store'), { recursive: true })
    else fs.truncateSync(join(target.path, 'tree.redb'))
    await rejects(t, 'CORRUPTED', () => open(target.path))
    await rejects(t, 'CORRUPTED', () => open(target))
    await destroy(target.path)
    t.false(fs.existsSync(target.path))
  },
)

onDisk(
  'a restore that is killed as it makes its target is refused, and can be destroyed',
  async (t, target) => {
    for (const entries of [0, 2, 4]) {
      await startChild(t, 'killed-creator', { target, entries, restoring: true }).ended
      await rejects(t, 'CORRUPTED', () => open(target.path))
      await rejects(t, 'CORRUPTED', () => open(target.path, { readOnly: true }))
      await destroy(target.path)
      t.deepEqual(fs.readdirSync(dirname(target.path)), [])
    }
  },
)

onDisk('a first open that is killed leaves a new database', async (t, target) => {
  for (const entries of [1, 4, 6]) {
    await startChild(t, 'killed-creator', { target, entries }).ended
    t.deepEqual(await notesIn(target), {})
    await destroy(target.path)
  }
})

onDisk(
  'running out of descriptors is IO, and names the cause',
  async (t, target) => {
    await make(target, { a: 1 })
    const program = [process.execPath, fixture('few-descriptors.mjs'), JSON.stringify(target)]
    const outcomes = JSON.parse(execFileSync('sh', ['-c', 'ulimit -n 128 && exec "$@"', 'sh', ...program]))
    t.is(outcomes.pop(), 'opened')
    for (const each of outcomes) t.regex(each, /^IO: .*\(os error 24\)/)
    t.deepEqual(await notesIn(target), { a: 1 })
  },
  onUnix,
)

onDisk(
  'a database works where the file system cannot sync a directory',
  async (t, target) => {
    const library = `${target.path}.so`
    execFileSync('cc', ['-shared', '-fPIC', '-o', library, fixture('no-directory-sync.c')])
    const env = { ...process.env, LD_PRELOAD: library }
    execFileSync(process.execPath, [fixture('compactor.mjs'), JSON.stringify(target)], { env })
    t.deepEqual(await notesIn(target), { a: 1 })
  },
  onLinux,
)

onDisk(
  "what root makes in a service's database is the service's",
  async (t, target) => {
    await make(target, { a: 1 })
    fs.rmSync(join(target.path, 'cairnkv.lock'))
    for (const path of below(target.path)) fs.chownSync(path, ...SERVICE)
    fs.chmodSync(join(target.path, 'cairnkv.json'), 0o640)
    const db = await openForTest(t, { ...target, multiProcess: target.engine === 'btree' })
    await storeWith(db, 'notes', { b: 2 })
    await db.compact()
    await db.close()
    for (const path of below(target.path)) t.deepEqual(ownerOf(path), SERVICE, path)
    t.is(fs.statSync(join(target.path, 'cairnkv.json')).mode & 0o777, 0o640)
  },
  asRoot,
)

if (asRoot) {
  test.serial("what root writes to a service's file store or mirror is the service's", async (t) => {
    const root = temporaryDirectory(t)
    fs.chownSync(root, ...SERVICE)
    const [files, backend] = [await openDirectory(root), jsonFiles(root)]
    const write = async (value) => {
      await files.put('a', value)
      await backend.apply({ stores: [], checkpoint: String(value) })
    }
    await write(1)
    t.deepEqual(below(root).map(ownerOf), [SERVICE, SERVICE])
    for (const path of below(root)) {
      fs.chownSync(path, 11, 12)
      fs.chmodSync(path, 0o640)
    }
    await write(2)
    for (const path of below(root))
      t.deepEqual([...ownerOf(path), fs.statSync(path).mode & 0o777], [11, 12, 0o640])
  })
}
