// A stopped process holds up nobody's event loop, and nobody's call past `lockTimeout`.
// While one is stopped, only other child processes use the database, so a hang fails the test cleanly.
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import test from 'ava'
import { outcome, times, until, volume } from './support/checks.mjs'
import { acknowledged, checkLedgers, openBooks } from './support/ledger.mjs'
import { assertSound, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { startPeer } from './support/peers.mjs'

const MIB = 2 ** 20
/** What a call may fail with while another process is stopped. */
const REFUSALS = ['LOCKED', 'BUSY', 'CONFLICT', 'OUTCOME_UNKNOWN', 'SNAPSHOT_EXPIRED']

const withSignals = (title, body) =>
  process.platform === 'win32' ? test.serial.skip(title, body) : inMode('multiProcess', title, body)

const newTarget = (t, options) => ({ path: temporaryDirectory(t), multiProcess: true, ...options })

/** What the action `read` gives for a record. */
const everyRead = (key, value) => [value, [value], true, 1, [[key, value]], value]

withSignals('the event loop turns during reads while another process compacts', async (t) => {
  const target = newTarget(t, { lockTimeout: 60_000 })
  const compactor = await startPeer(t, target)
  const reader = await startPeer(t, target)
  const rows = (round) => times(1000, (key) => [key, `${round}`.padEnd(1000)])
  await compactor.call('notes', 'putMany', rows('first'))
  const started = performance.now()
  await compactor.call('db', 'compact')
  let spanMs = performance.now() - started

  // A stop that comes after the compaction has ended does not count, and the next comes sooner.
  for (let round = 0, caught = 0; caught < volume(4, 50); round++) {
    await compactor.call('notes', 'putMany', rows(round))
    await compactor.call('begin', 'db', 'compact')
    let isCompacting = true
    const compacted = outcome(compactor.call('end')).finally(() => (isCompacting = false))
    await sleep(Math.random() * spanMs)
    await compactor.stop()
    await reader.call('begin', 'read', round)
    await reader.call('turn')
    if (isCompacting) caught++
    else spanMs /= 2
    compactor.resume()
    t.deepEqual(await reader.call('end'), everyRead(...rows(round)[round]))
    t.is(await compacted, 'ok')
  }
  await assertSound(await openForTest(t, target))
})

withSignals('beside a stopped writer, reads go on and other calls end in time', async (t) => {
  const directory = temporaryDirectory(t)
  const target = newTarget(t, { lockTimeout: 1000, cache: { maxBytes: 4 * MIB } })
  const first = await openForTest(t, target)
  await openBooks(first)
  await (await first.store('notes')).put('a', 1)
  await first.close()
  const peers = []
  while (peers.length < 4) peers.push(await startPeer(t, target))
  const [victim, writer, reader, visitor] = peers
  const ledger = (name) => ({ directory, name, tolerated: REFUSALS })
  const outcomes = []
  const settles = async (call) => {
    const code = await outcome(call)
    t.true(code === 'ok' || REFUSALS.includes(code), String(code))
    outcomes.push(code)
    return code
  }

  await victim.call('begin', 'keepWriting', ledger('victim'))
  for (const round of times(volume(10, 200))) {
    const before = acknowledged(directory, 'victim').length
    await until('the victim writes again', () => acknowledged(directory, 'victim').length > before)
    await settles(visitor.call('notes', 'put', 'visitor', round))
    await sleep(Math.random() * 30)
    await victim.stop()

    const latest = acknowledged(directory, 'victim').slice(-20)
    const [written, reopened] = await Promise.all([
      writer.call('writeOnce', ledger(`writer${round}`)),
      settles(visitor.call('db', 'close')).then(() => settles(visitor.call('open', target))),
      settles(writer.call('notes', 'put', 'writer', round)),
      settles(writer.call('db', 'flush')),
      writer.call('find', latest, 'getSync').then((found) => t.deepEqual(found, latest)),
      reader.call('find', latest, 'get').then((found) => t.deepEqual(found, latest)),
      reader.call('read', 'a').then((found) => t.deepEqual(found, everyRead('a', 1))),
    ])
    outcomes.push(...written)
    t.deepEqual(await reader.call('find', latest, 'getSync'), latest)

    victim.resume()
    if (reopened !== 'ok') await visitor.call('open', target)
  }
  t.log(`${outcomes.filter((code) => code !== 'ok').length} of ${outcomes.length} calls were refused`)

  await victim.call('end')
  for (const [place, peer] of peers.entries()) {
    await peer.call('writeOnce', { directory, name: `last${place}` })
    await peer.call('db', 'flush')
    await peer.call('db', 'close')
  }
  const db = await openForTest(t, target)
  await checkLedgers(t, db, directory)
  await assertSound(db)
})

function logBytes(path) {
  const logs = readdirSync(path).filter((name) => /^redo-.*\.log$/.test(name))
  return logs.reduce(
    (sum, name) => sum + (statSync(join(path, name), { throwIfNoEntry: false })?.size ?? 0),
    0,
  )
}

for (const readOnly of [false, true]) {
  const who = readOnly ? 'read-only process' : 'reader'

  withSignals(`a stopped ${who} does not pin the log, and reads nothing wrong afterwards`, async (t) => {
    const [records, valueBytes, rounds] = [20, 16_000, 100]
    const target = newTarget(t, { cache: { maxBytes: 4 * MIB } })
    const rows = (round) => times(records, (key) => [key, `${round}.${key}`.padEnd(valueBytes)])
    const writer = await startPeer(t, target)
    await writer.call('notes', 'putMany', rows('first'))
    const reader = await startPeer(t, { ...target, readOnly })
    await reader.call('takeSnapshot')
    await reader.call('begin', 'keepReading', 0)
    await reader.stop()

    let most = 0
    for (const round of times(rounds)) {
      await writer.call('notes', 'putMany', rows(round))
      most = Math.max(most, logBytes(target.path))
    }
    const written = records * valueBytes * rounds
    t.true(most > 0 && most < written / 2, `the logs reached ${most} bytes, with ${written} written`)

    reader.resume()
    await reader.call('end')
    const labels = (values) => values.map((value) => value.trimEnd())
    await reader.call('readSnapshot').then(
      (values) =>
        t.deepEqual(
          labels(values),
          times(records, (key) => `first.${key}`),
        ),
      (error) => t.is(error.code, 'SNAPSHOT_EXPIRED', error.message),
    )
    await reader.call('dropSnapshot')
    for (const [key, value] of rows(rounds - 1)) {
      t.true((await reader.call('notes', 'getSync', key)) === value, `record ${key} is the latest`)
    }
    await writer.call('notes', 'put', 'after', 1)
    t.deepEqual(await reader.call('read', 'after'), everyRead('after', 1))
    t.like(await writer.call('db', 'verify'), { ok: true })
  })
}
