// One suite serves every way of running a database: add a row to `modes` and every test covers it.
import assert from 'node:assert/strict'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import test from 'ava'
import { open } from 'cairnkv'
import { HOUR, volume } from './checks.mjs'
import { temporaryTable } from './postgres.mjs'

/** What a test may name in `needs`. */
const capabilities = {
  durable: 'the data outlives the handle, and other threads and processes can open it',
  onDisk: 'it lives in a directory',
  remote: 'it lives on a server',
  sync: 'has getSync, hasSync, nextSync and `for...of`, and a cursor has its snapshot at once',
  exclusive: 'one process at a time',
  shared: 'several processes at once',
  readOnly: 'can be opened read-only',
  optionalLog: 'the change log is off until it is asked for',
  recordCache: 'keeps a cache of records in Rust',
  pages: 'keeps one file of pages, which writes reuse and which compact needs to itself',
}

/** `target(t, path)` gives the options for `open`, as JSON so that they can be handed to a child. */
const modes = [
  {
    name: 'btree',
    engine: 'btree',
    target: (_t, path) => ({ path, engine: 'btree' }),
    can: ['durable', 'onDisk', 'sync', 'exclusive', 'readOnly', 'optionalLog', 'recordCache', 'pages'],
  },
  {
    name: 'multiProcess',
    engine: 'btree',
    target: (_t, path) => ({ path, multiProcess: true }),
    can: ['durable', 'onDisk', 'sync', 'shared', 'readOnly', 'recordCache', 'pages'],
  },
  {
    name: 'lsm',
    engine: 'lsm',
    target: (_t, path) => ({ path, engine: 'lsm' }),
    can: ['durable', 'onDisk', 'sync', 'exclusive', 'optionalLog', 'recordCache'],
  },
  {
    name: 'memory',
    engine: 'memory',
    target: () => ({ engine: 'memory' }),
    can: ['sync', 'optionalLog'],
  },
  {
    name: 'postgres',
    engine: 'postgres',
    target: (t) => temporaryTable(t),
    can: ['durable', 'remote', 'shared', 'readOnly'],
  },
]

const names = modes.map(({ name }) => name)
const selected = process.env.CAIRNKV_TEST_MODES?.split(',') ?? names
for (const name of selected) {
  assert.ok(names.includes(name), `CAIRNKV_TEST_MODES has "${name}"; choose from ${names.join(', ')}`)
}

const TEST_TIMEOUT_MS = volume(180_000, 2 * HOUR)

/** Declares a test that opens its own databases, if its mode is selected. */
export function inMode(name, title, body) {
  assert.ok(names.includes(name), `there is no mode ${name}`)
  // ava fails a file that declares no test, so the rest are declared as skipped.
  const declare = selected.includes(name) ? test.serial : test.serial.skip
  declare(`${name}: ${title}`, (t) => {
    t.timeout(TEST_TIMEOUT_MS)
    return body(t)
  })
}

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
 * The body gets a fresh database and its mode: the capabilities, `name`, `engine`, `path`, `target`, and
 * `reopen(options)`, which closes the latest handle and gives a new one. The database must verify afterwards.
 */
export function eachEngine(title, body, { needs = [], options = {} } = {}) {
  for (const need of needs) assert.ok(need in capabilities, `${need} is not a capability`)
  for (const { name, engine, target: targetFor, can: has } of modes) {
    if (!needs.every((need) => has.includes(need))) continue
    const can = Object.fromEntries(Object.keys(capabilities).map((each) => [each, has.includes(each)]))

    inMode(name, title, async (t) => {
      const path = join(temporaryDirectory(t), 'db')
      const target = { ...(await targetFor(t, path)), ...options }
      let db = await open(target)
      t.teardown(() => db.close())
      const reopen = async (overrides) => {
        assert.ok(can.durable, `${name} cannot be reopened`)
        await db.close()
        db = await open({ ...target, ...overrides })
        return db
      }

      await body(t, db, { ...can, name, engine, path, target, reopen })

      if (!(await isClosed(db))) await assertSound(db)
      else if (can.durable) await assertSound(await reopen())
    })
  }
}
