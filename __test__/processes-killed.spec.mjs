// No writer is a leader: any may be killed, in a commit or a checkpoint, and the others go on.
import { randomInt } from 'node:crypto'
import { times, until, volume } from './support/checks.mjs'
import { acknowledged, checkLedgers } from './support/ledger.mjs'
import { assertSound, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { startPeer } from './support/peers.mjs'

const WRITERS = 3

for (const durability of ['full', 'relaxed']) {
  inMode('multiProcess', `writers with ${durability} durability outlive the kill of any other`, async (t) => {
    const directory = temporaryDirectory(t)
    // The small cache makes checkpoints frequent, so they pass from one process to another.
    const cache = { maxBytes: 2 ** 20 }
    const target = { path: temporaryDirectory(t), multiProcess: true, durability, cache, lockTimeout: 15_000 }
    let started = 0

    async function startWriter() {
      const name = `writer${started++}`
      const peer = await startPeer(t, target)
      await peer.call('begin', 'keepWriting', { directory, name })
      return { name, peer }
    }

    async function writesOn({ name, peer }, count) {
      const goal = acknowledged(directory, name).length + count
      await until(`${name} writes on`, async () => {
        await peer.call('stillRunning')
        return acknowledged(directory, name).length >= goal
      })
    }

    /** Only a flush makes a promise of a relaxed write. Gives the writes that it covers. */
    async function flush({ name, peer }) {
      const ids = acknowledged(directory, name)
      await peer.call('db', 'flush')
      return ids
    }

    const writers = await Promise.all(times(WRITERS, startWriter))
    const flushed = new Map()
    for (let kills = 0; kills < volume(5, 100); kills++) {
      await Promise.all(writers.map((writer) => writesOn(writer, 1)))
      const [victim] = writers.splice(randomInt(WRITERS), 1)
      if (durability === 'relaxed') flushed.set(victim.name, await flush(victim))
      await writesOn(victim, randomInt(1, 100))
      await victim.peer.call('stillRunning')
      await victim.peer.kill()
      const [successor] = await Promise.all([startWriter(), ...writers.map((writer) => writesOn(writer, 20))])
      writers.push(successor)
    }

    // The last ones die together, so the next open recovers on its own.
    await Promise.all(writers.map((writer) => writesOn(writer, 20)))
    if (durability === 'relaxed') for (const writer of writers) flushed.set(writer.name, await flush(writer))
    await Promise.all(writers.map(({ peer }) => peer.kill()))
    const db = await openForTest(t, target)
    await checkLedgers(t, db, directory, flushed)
    await assertSound(db)
  })
}
