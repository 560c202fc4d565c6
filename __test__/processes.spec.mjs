import { createHash } from 'node:crypto'
import { chmodSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { destroy, open } from 'cairnkv'
import { contents, rejects, storeWith } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'
import { startChild } from './support/programs.mjs'

const exclusive = { needs: ['exclusive'] }

async function startHolder(t, db, mode) {
  await db.close()
  const holder = startChild(t, 'holder', mode.target)
  await holder.printed('holding')
  return holder
}

eachEngine('a process that never closes exits by itself once its writes are stored', async (t, db, mode) => {
  await db.close()
  const { code, stderr, lines } = await startChild(t, 'never-closes', mode.target).ended
  t.deepEqual({ code, stderr, lines }, { code: 0, stderr: '', lines: ['stored'] })
  if (!mode.durable) return
  t.deepEqual(await contents(await (await mode.reopen()).store('notes')), { awaited: 1, unawaited: 2 })
})

eachEngine(
  'a database that another process keeps is LOCKED, with its id and the way out',
  async (t, db, mode) => {
    const holder = await startHolder(t, db, mode)
    const { message } = await rejects(t, 'LOCKED', () => open({ ...mode.target, lockTimeout: 100 }))
    t.regex(message, new RegExp(`\\b${holder.pid}\\b`))
    t.regex(message, /multiProcess/)
    await rejects(t, 'LOCKED', () => destroy(mode.path))
    await holder.kill()
  },
  exclusive,
)

for (const [title, leave] of Object.entries({
  closes: (holder) => holder.stdin.end(),
  'is killed': (holder) => holder.kill(),
})) {
  eachEngine(
    `open waits until the previous process ${title}`,
    async (t, db, mode) => {
      const holder = await startHolder(t, db, mode)
      const [next] = await Promise.all([mode.reopen({ lockTimeout: 60_000 }), sleep(100, holder).then(leave)])
      t.is(await (await next.store('notes')).get('holder'), holder.pid)
    },
    exclusive,
  )
}

function pathsIn(directory) {
  return [directory, ...readdirSync(directory, { recursive: true }).map((name) => join(directory, name))]
}

function fingerprint(directory) {
  return pathsIn(directory).map((path) => {
    const stats = statSync(path)
    return [
      path,
      stats.mtimeMs,
      stats.isFile() && createHash('sha256').update(readFileSync(path)).digest('hex'),
    ]
  })
}

/** What a user without the right to write reads from the store `notes`, having changed no file. */
async function readWithoutRights(t, mode) {
  const allow = (directoryMode, fileMode) => {
    for (const path of pathsIn(dirname(mode.path))) {
      chmodSync(path, statSync(path).isDirectory() ? directoryMode : fileMode)
    }
  }
  allow(0o555, 0o444)
  try {
    const before = fingerprint(mode.path)
    const { code, stderr, lines } = await startChild(t, 'reader', mode.target).ended
    t.is(code, 0, stderr)
    t.deepEqual(fingerprint(mode.path), before)
    return JSON.parse(lines[0])
  } finally {
    allow(0o700, 0o600)
  }
}

eachEngine(
  'a user who may not write can open read-only, and no file changes',
  async (t, db, mode) => {
    await storeWith(db, 'notes', { a: 1 })
    await db.close()
    t.deepEqual(await readWithoutRights(t, mode), [['a', 1]])
  },
  { needs: ['readOnly', 'onDisk'] },
)

eachEngine(
  'a read-only open after a crash sees every resolved write, and no file changes',
  async (t, db, mode) => {
    const holder = await startHolder(t, db, mode)
    await holder.kill()
    t.deepEqual(await readWithoutRights(t, mode), [['holder', holder.pid]])
  },
  { needs: ['readOnly', 'onDisk'] },
)
