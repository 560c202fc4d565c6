// Files that an earlier build wrote must read the same for ever. If this fails, mend the code, never the files.
import { readdirSync, readFileSync } from 'node:fs'
import { spawnSync } from 'node:child_process'
import { join } from 'node:path'
import test from 'ava'
import { restore } from 'cairnkv'
import { checkContents, checkWriting, copyOf, keptDatabases, sample } from './formats/checks.mjs'
import { inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { temporaryTable } from './support/postgres.mjs'

for (const [mode, name, engine] of keptDatabases) {
  inMode(mode, `the ${name} database of format 1 has all its contents and takes writes`, async (t) => {
    const db = await openForTest(t, copyOf(t, name))
    t.like(await db.stats(), { engine, multiProcess: mode === 'multiProcess' })
    await checkWriting(t, db, await checkContents(t, db))
  })
  if (!name.endsWith('killed')) continue
  inMode(mode, `the last commits of ${name} are in its redo log alone`, (t) => {
    const path = copyOf(t, name)
    const holders = readdirSync(path, { recursive: true, withFileTypes: true })
      .filter((file) => file.isFile())
      .filter((file) => readFileSync(join(file.parentPath ?? file.path, file.name)).includes('second'))
    t.regex(holders.map((file) => file.name).join(), /^redo-[01]\.log$/)
  })
}

for (const engine of ['btree', 'lsm', 'memory']) {
  inMode(engine, 'the dump of format 1 restores with all its contents', async (t) => {
    const path = engine === 'memory' ? undefined : temporaryDirectory(t)
    const db = await restore(sample('1/all.dump'), { engine, path })
    t.teardown(() => db.close())
    await checkWriting(t, db, await checkContents(t, db))
  })
}

inMode('postgres', 'the dump of format 1 restores with all its contents', async (t) => {
  const db = await restore(sample('1/all.dump'), await temporaryTable(t))
  t.teardown(() => db.close())
  await checkWriting(t, db, await checkContents(t, db))
})

test('the script that made the files refuses a directory that exists', (t) => {
  const directory = temporaryDirectory(t)
  const { status, stderr } = spawnSync(process.execPath, [sample('make.mjs'), directory], {
    encoding: 'utf8',
  })
  t.deepEqual([status, readdirSync(directory)], [1, []])
  t.regex(stderr, /never made again/)
})
