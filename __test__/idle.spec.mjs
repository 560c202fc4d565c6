// An idle database wakes nobody, and still does on time what falls due.
import { readdirSync, readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { HOUR, rejects, until } from './support/checks.mjs'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { startPeer } from './support/peers.mjs'

/** How often the main thread and our own have gone to sleep. */
function sleeps(pid) {
  let count = 0
  for (const thread of readdirSync(`/proc/${pid}/task`)) {
    const status = readFileSync(`/proc/${pid}/task/${thread}/status`, 'latin1')
    if (thread === String(pid) || /^Name:\s+cairnkv/.test(status)) {
      count += Number(/^voluntary_ctxt_switches:\s+(\d+)/m.exec(status)[1])
    }
  }
  return count
}

/** Resolves once none of `peers` has woken for longer than any poll would take. Only Linux can tell. */
async function atRest(...peers) {
  if (process.platform !== 'linux') return
  const total = () => peers.reduce((sum, { pid }) => sum + sleeps(pid), 0)
  let last = { count: -1, since: 0 }
  await until('nothing wakes', () => {
    const count = total()
    if (count !== last.count) last = { count, since: performance.now() }
    return performance.now() - last.since > 1300
  })
}

eachEngine(
  'an idle database with expiring records wakes nobody',
  async (t, db, mode) => {
    await db.close()
    const writer = await startPeer(t, { ...mode.target, changeLog: { keepMs: HOUR } })
    await writer.call('notes', 'put', 'later', 1, { ttl: HOUR })
    await writer.call('notes', 'put', 'soon', 1, { ttl: 1 })
    const peers = [writer]
    if (mode.readOnly) peers.push(await startPeer(t, { ...mode.target, readOnly: true }))
    if (mode.shared) peers.push(await startPeer(t, mode.target))
    for (const peer of peers) t.is(await peer.call('notes', 'get', 'later'), 1)
    await atRest(...peers)
    await Promise.all(peers.map((peer) => peer.kill()))
  },
  { needs: ['sync'] },
)

inMode('multiProcess', 'a resting process sweeps what another wrote before it left', async (t) => {
  const target = { path: temporaryDirectory(t), multiProcess: true }
  const db = await openForTest(t, target)
  const notes = await db.store('notes')
  await notes.put('later', 1, { ttl: HOUR })
  const other = await startPeer(t, target)
  const watcher = notes.watch()
  await sleep(1200)
  await other.call('notes', 'put', 'soon', 1, { ttl: 500 })
  await other.kill()
  for await (const { key, op } of watcher) {
    if (op !== 'expire') continue
    t.is(key, 'soon')
    break
  }
})

inMode('memory', 'a snapshot that is taken while the writer rests still times out', async (t) => {
  const db = await openForTest(t, { engine: 'memory', idleTimeout: 200 })
  const notes = await db.store('notes')
  await sleep(300)
  const tx = await db.begin()
  await sleep(600)
  await until('the snapshot is gone', async () => (await db.stats()).snapshots.open === 0)
  await rejects(t, 'SNAPSHOT_EXPIRED', () => notes.in(tx).get('a'))
})
