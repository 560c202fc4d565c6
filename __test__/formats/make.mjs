// Made the files in `1/`, which stand for what users have on their disks. So it refuses to overwrite them.
//
//   node __test__/formats/make.mjs <new directory>
import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { open } from 'cairnkv'
import { pack } from './archive.mjs'
import { begin, finish } from './contents.mjs'

const [destination, toBeKilled] = process.argv.slice(2)
if (toBeKilled) {
  await finish(await open(destination))
  process.kill(process.pid, 'SIGKILL')
}
if (!destination || existsSync(destination)) {
  console.error('Give a directory that does not exist yet. The files of a format are never made again.')
  process.exit(1)
}

const databases = {
  btree: { engine: 'btree' },
  'btree-killed': { engine: 'btree' },
  'multi-process': { multiProcess: true },
  lsm: { engine: 'lsm' },
  'lsm-killed': { engine: 'lsm' },
}
mkdirSync(destination, { recursive: true })
const scratch = mkdtempSync(join(tmpdir(), 'cairnkv-formats-'))
for (const [name, options] of Object.entries(databases)) {
  const path = join(scratch, name)
  let db = await open(path, options)
  await begin(db)
  await db.close()
  if (name.endsWith('killed')) {
    const { signal } = spawnSync(process.execPath, [fileURLToPath(import.meta.url), path, 'kill'])
    assert.equal(signal, 'SIGKILL')
  } else {
    db = await open(path)
    await finish(db)
    if (name === 'btree') await db.dump(join(destination, 'all.dump'))
    await db.close()
  }
  pack(path, join(destination, `${name}.gz`))
}
rmSync(scratch, { recursive: true })
