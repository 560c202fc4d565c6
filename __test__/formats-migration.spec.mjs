// What takes a database of format 1 to format 2, and what must leave it as it is.
import { execFileSync, spawnSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { readdirSync, readFileSync, realpathSync, rmSync, statSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { open, restore } from 'cairnkv'
import {
  checkContents,
  checkRecords,
  checkWriting,
  copyOf,
  formatOf,
  keptDatabases,
  sample,
} from './formats/checks.mjs'
import { openAll } from './formats/contents.mjs'
import { rejects, times, volume } from './support/checks.mjs'
import { cli } from './support/cli.mjs'
import { assertSound, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { startChild } from './support/programs.mjs'

const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}`, import.meta.url))

function fingerprint(path) {
  const hash = (file) =>
    statSync(file).isFile() && createHash('sha256').update(readFileSync(file)).digest('hex')
  return Object.fromEntries(
    readdirSync(path, { recursive: true }).map((name) => [name, hash(join(path, name))]),
  )
}

for (const [mode, name, engine] of keptDatabases) {
  const multiProcess = mode === 'multiProcess'

  if (engine === 'btree') {
    inMode(mode, `a read-only handle reads all of ${name}, and changes no byte`, async (t) => {
      const path = copyOf(t, name)
      const before = fingerprint(path)
      const db = await openForTest(t, path, { readOnly: true })
      t.like(await db.stats(), { engine, multiProcess })
      await checkContents(t, db)
      await db.close()
      t.deepEqual(fingerprint(path), before)
    })
  }

  inMode(mode, `the commands that read change no byte of ${name}`, async (t) => {
    const [path, out] = [copyOf(t, name), temporaryDirectory(t)]
    const before = fingerprint(path)
    for (const [command, ...rest] of [
      ['stores'],
      ['get', 'parts', 'a'],
      ['scan', 'generated'],
      ['export', 'parts'],
      ['backup', join(out, 'copy')],
      ['dump', join(out, 'dump')],
      ['verify'],
      ['stats'],
    ]) {
      const { code, err } = await cli([command, path, ...rest])
      t.is(code, 0, err)
      t.deepEqual(fingerprint(path), before, command)
    }
    t.deepEqual([formatOf(join(out, 'copy')), readFileSync(join(out, 'dump')).readUInt32LE(13)], [2, 2])
    await checkContents(t, await openForTest(t, join(out, 'copy')))
  })

  for (const shared of engine === 'btree' ? [false, true] : [false]) {
    inMode(mode, `a writer with multiProcess: ${shared} migrates ${name}`, async (t) => {
      const path = copyOf(t, name)
      await (await open(path, { multiProcess: shared })).close()
      t.is(formatOf(path), 2)
      const db = await openForTest(t, path)
      t.like(await db.stats(), { engine, multiProcess: shared })
      await checkWriting(t, db, await checkContents(t, db))
    })
  }

  inMode(mode, `${name} is migrated whole after it has lost its marker`, async (t) => {
    const path = copyOf(t, name)
    rmSync(join(path, 'cairnkv.json'))
    await checkContents(t, await openForTest(t, path))
    t.is(formatOf(path), 2)
  })

  inMode(mode, `an open that is refused leaves ${name} in format 1`, async (t) => {
    const path = copyOf(t, name)
    await rejects(t, 'INVALID_PATH', () => restore(sample('1/all.dump'), path))
    truncateSync(join(path, engine === 'lsm' ? 'lsm' : '', 'redo-0.log'))
    await rejects(t, 'CORRUPTED', () => open(path))
    t.is(formatOf(path), 1)
  })

  if (engine === 'btree') {
    inMode(mode, `${name} is LOCKED to a writer while it is open in format 1`, async (t) => {
      const path = copyOf(t, name)
      // It holds the lock as the first release's readers and multiProcess writers do.
      const reader = await openForTest(t, path, { readOnly: true })
      const { message } = await rejects(t, 'LOCKED', () => open(path, { lockTimeout: 20 }))
      t.regex(message, /format 1.*stop every process of the older cairnkv/)
      t.is(formatOf(path), 1)
      await reader.close()
      await openForTest(t, path)
      t.is(formatOf(path), 2)
    })

    inMode('multiProcess', `cluster workers that start at once on ${name} all get in`, async (t) => {
      const path = copyOf(t, name)
      const input = { target: { path, lockTimeout: 60_000 }, workers: 4, additions: 5 }
      const { lines, stderr } = await startChild(t, 'cluster', input).ended
      t.deepEqual(
        JSON.parse(lines[0]),
        times(4, () => ({ engine, multiProcess: true })),
        stderr,
      )
      const db = await openForTest(t, path)
      t.is(await (await db.store('totals')).get('n'), 20)
      await db.dropStore('totals')
      await checkRecords(t, db, await openAll(db, { mustExist: true }))
    })
  }
}

/** Gives a function that opens and closes a directory in a process whose change number `step` goes wrong. */
function faultyOpener(t) {
  const library = join(temporaryDirectory(t), 'failing-step.so')
  execFileSync('cc', ['-shared', '-fPIC', '-o', library, fixture('failing-step.c'), '-ldl'])
  return (path, step, fault = {}) => {
    const settings = { LD_PRELOAD: library, STEP_DIRECTORY: realpathSync(path), STEP_NUMBER: step, ...fault }
    const program = [fixture('opener.mjs'), JSON.stringify(path)]
    const ended = spawnSync(process.execPath, program, {
      env: { ...process.env, ...settings },
      encoding: 'utf8',
    })
    const steps = ended.stderr.match(/(?<=^step ).*/gm) ?? []
    return { outcome: ended.signal ?? ended.stdout.trim(), steps }
  }
}

// Every step of the marker is tried. The engine's are many, so a quick run samples them.
const MARKER_STEPS = 12
const ENGINE_STRIDE = volume(13, 1)

const isEngineStep = (step) => /redo-|tree\.|lsm\//.test(step) && !step.startsWith('sync')

for (const [mode, name] of process.platform === 'linux' ? keptDatabases : []) {
  inMode(mode, `the marker of ${name} is durable before any file of the engine changes`, (t) => {
    const run = faultyOpener(t)
    const beforeEngine = ({ steps }) => {
      t.true(steps.some(isEngineStep))
      return steps.slice(0, steps.findIndex(isEngineStep)).join(', ')
    }
    const whole = run(copyOf(t, name), 0)
    t.regex(beforeEngine(whole), /sync \.\/cairnkv\.json\.new, .*rename \.\/cairnkv\.json\.new, sync \.(,|$)/)

    // Whoever comes after a crash finds a marker that a power cut could still undo.
    const path = copyOf(t, name)
    run(path, whole.steps.indexOf('rename ./cairnkv.json.new') + 2)
    t.is(formatOf(path), 2)
    t.regex(beforeEngine(run(path, 0)), /sync \.(,|$)/)
  })

  for (const [what, fault, outcomes] of [
    ['a crash', {}, ['SIGKILL']],
    ['a failure', { STEP_FAILS: '1' }, ['ok', 'IO', 'OUTCOME_UNKNOWN']],
  ]) {
    inMode(mode, `${name} stays whole after ${what} at any step of its migration`, async (t) => {
      const [run, formats] = [faultyOpener(t), new Set()]
      const engineFiles = (path) =>
        Object.entries(fingerprint(path)).filter(([file]) => !file.startsWith('cairnkv.'))
      const untouched = engineFiles(copyOf(t, name))
      for (let step = 1; ; step += step < MARKER_STEPS ? 1 : ENGINE_STRIDE) {
        const path = copyOf(t, name)
        const { outcome, steps } = run(path, step, fault)
        if (steps.length < step) break
        const where = `step ${step}, ${steps[step - 1]}: ${outcome}`
        t.true(outcomes.includes(outcome), where)
        formats.add(formatOf(path))
        if (formatOf(path) === 1) t.deepEqual(engineFiles(path), untouched, where)
        const db = await open(path)
        try {
          await checkRecords(t, db, await openAll(db, { mustExist: true }))
          await assertSound(db)
        } finally {
          await db.close()
        }
        rmSync(path, { recursive: true })
      }
      t.deepEqual([...formats].toSorted(), [1, 2])
    })
  }
}
