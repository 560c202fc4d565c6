// Read-only handles and commands that read, beside a process that writes.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { destroy, open } from 'cairnkv'
import { contents, rejects, storeWith } from './support/checks.mjs'
import { cli } from './support/cli.mjs'
import { assertSound, eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { startChild, startProcess } from './support/programs.mjs'

for (const [mode, multiProcess] of [
  ['btree', false],
  ['multiProcess', true],
]) {
  const newTarget = (t) => ({ path: join(temporaryDirectory(t), 'db'), multiProcess })

  inMode(mode, 'a read-only handle follows a server through a restart and a crash', async (t) => {
    const target = newTarget(t)
    let server = await startProcess(t, target)
    const reader = await openForTest(t, target.path, { readOnly: true })
    t.like(await reader.stats(), { multiProcess })
    const shared = await reader.store('shared')
    for (const [round, stop] of [() => server.call('db', 'close'), () => server.terminate()].entries()) {
      await server.call('store', 'put', 'round', round)
      t.is(await shared.get('round'), round)
      await stop()
      t.is(await shared.get('round'), round)
      server = await startProcess(t, target)
    }
    await server.call('store', 'put', 'round', 'last')
    t.is(shared.getSync('round'), 'last')
    await assertSound(reader)
  })

  inMode(mode, 'the commands that read work beside a server', async (t) => {
    const [target, out] = [newTarget(t), temporaryDirectory(t)]
    await (await startProcess(t, target)).call('store', 'put', 'a', 1)
    for (const [command, ...rest] of [
      ['stores'],
      ['scan', 'shared'],
      ['export', 'shared'],
      ['backup', join(out, 'copy')],
      ['dump', join(out, 'dump')],
      ['verify'],
    ]) {
      const { code, err } = await cli([command, target.path, ...rest])
      t.is(code, 0, err)
    }
    t.is((await cli(['get', target.path, 'shared', 'a'])).out, '1\n')
    t.like(JSON.parse((await cli(['stats', target.path, '--json'])).out), { multiProcess, records: 1 })
  })

  inMode(mode, 'a process with only read-only handles can open a writable one, in either mode', async (t) => {
    const target = newTarget(t)
    const first = await openForTest(t, target)
    await storeWith(first, 'notes', { a: 1 })
    await first.close()
    const notes = await (await openForTest(t, target.path, { readOnly: true })).store('notes')
    for (const shared of [multiProcess, !multiProcess]) {
      const writer = await openForTest(t, target.path, { multiProcess: shared })
      await storeWith(writer, 'notes', { shared })
      t.deepEqual(await contents(notes), { a: 1, shared })
      await writer.close()
    }
  })

  inMode(mode, 'destroy is refused while a reader has the database open', async (t) => {
    const target = newTarget(t)
    await (await open(target)).close()
    const reader = await openForTest(t, target.path, { readOnly: true })
    t.regex((await rejects(t, 'LOCKED', () => destroy(target.path))).message, /read-only handles/)
    await assertSound(reader)
    await reader.close()
    await destroy(target.path)
    t.false(existsSync(target.path))
  })
}

inMode('btree', 'a second writer is LOCKED whether or not it has a read-only handle', async (t) => {
  const path = temporaryDirectory(t)
  await startProcess(t, path)
  await openForTest(t, path, { readOnly: true })
  await rejects(t, 'LOCKED', () => open(path, { lockTimeout: 20 }))
})

inMode('btree', 'a cluster worker that is LOCKED is told what the primary must do', async (t) => {
  const path = temporaryDirectory(t)
  await openForTest(t, path)
  const input = { target: { path, lockTimeout: 20 }, workers: 1, additions: 1 }
  const [{ code, message }] = JSON.parse((await startChild(t, 'cluster', input).ended).lines[0])
  t.is(code, 'LOCKED')
  t.regex(message, /primary.*multiProcess: true/)
})

inMode('lsm', 'a command that reads is LOCKED beside a server, and names the way out', async (t) => {
  const path = temporaryDirectory(t)
  await startProcess(t, { path, engine: 'lsm' })
  const { code, err } = await cli(['stores', path, '--wait', '0'])
  t.is(code, 5)
  t.regex(err, /LOCKED.*adminHandler/)
})

eachEngine(
  'mmap: false is accepted, and gives the same records',
  async (t, db, mode) => {
    await storeWith(db, 'notes', { a: 1 })
    t.deepEqual(await contents(await (mode.durable ? await mode.reopen() : db).store('notes')), { a: 1 })
    await rejects(t, 'INVALID_OPTION', () => open({ ...mode.target, mmap: 'no' }))
  },
  { options: { mmap: false } },
)
