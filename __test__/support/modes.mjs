// One suite serves every way of running a database: add a row to `modes` and every test covers it.
import assert from 'node:assert/strict'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import test from 'ava'
import { open } from 'cairnkv'

/**
 * `target(path)` gives the options for `open`, as JSON so that they can be handed to a child. Capabilities:
 * - durable: the data outlives the handle, and other threads and processes can open it
 * - onDisk: it lives in a directory
 * - sync: has getSync, hasSync, nextSync and `for...of`
 * - exclusive: one process at a time
 * - readOnly: can be opened read-only
 */
const modes = [
  {
    name: 'btree',
    target: (path) => ({ path, engine: 'btree' }),
    can: { durable: true, onDisk: true, sync: true, exclusive: true, readOnly: true },
  },
  {
    name: 'memory',
    target: () => ({ engine: 'memory' }),
    can: { durable: false, onDisk: false, sync: true, exclusive: false, readOnly: false },
  },
]

/** An empty directory that is removed when the test ends. */
export function temporaryDirectory(t) {
  const directory = mkdtempSync(join(tmpdir(), 'cairnkv-test-'))
  t.teardown(() => rmSync(directory, { recursive: true, force: true }))
  return directory
}

/** Opens a database that is closed when the test ends. */
export async function openForTest(t, ...args) {
  const db = await open(...args)
  t.teardown(() => db.close())
  return db
}

/** Uses node:assert, so that ava still fails a test that made no assertion of its own. */
export async function assertSound(db) {
  const { ok, problems } = await db.verify()
  assert.deepEqual({ ok, problems }, { ok: true, problems: [] })
}

async function isClosed(db) {
  try {
    await db.storeNames()
    return false
  } catch (error) {
    if (error.code !== 'CLOSED') throw error
    return true
  }
}

/**
 * Declares one test per mode that has every capability in `needs`; `options` go to `open`.
 * The body gets a fresh database and its mode: the capabilities, `name`, `path`, `target`, and
 * `reopen(options)`, which closes the latest handle and gives a new one. The database must verify afterwards.
 */
export function eachEngine(title, body, { needs = [], options = {} } = {}) {
  for (const { name, target: targetAt, can } of modes) {
    for (const need of needs) assert.ok(need in can, `${name} does not say whether it is ${need}`)
    if (!needs.every((need) => can[need])) continue

    test.serial(`${name}: ${title}`, async (t) => {
      t.timeout(180_000)
      const path = join(temporaryDirectory(t), 'db')
      const target = { ...targetAt(path), ...options }
      let db = await open(target)
      t.teardown(() => db.close())
      const reopen = async (overrides) => {
        assert.ok(can.durable, `${name} cannot be reopened`)
        await db.close()
        db = await open({ ...target, ...overrides })
        return db
      }

      await body(t, db, { ...can, name, path, target, reopen })

      if (!(await isClosed(db))) await assertSound(db)
      else if (can.durable) await assertSound(await reopen())
    })
  }
}
