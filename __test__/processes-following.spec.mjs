// What one process commits, the others see at once: through their caches, their watchers and read-only handles.
import { open } from 'cairnkv'
import { brief, take } from './fixtures/feeds.mjs'
import { rejects, times, until, volume } from './support/checks.mjs'
import { assertSound, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { startPeer } from './support/peers.mjs'

/** Opens a new database here and in another process. */
async function openTwice(t, options) {
  const target = { path: temporaryDirectory(t), multiProcess: true, ...options }
  const db = await openForTest(t, target)
  return { target, db, notes: await db.store('notes'), other: await startPeer(t, target) }
}

for (const durability of ['full', 'relaxed']) {
  inMode(
    'multiProcess',
    `no cache hides another process's write with ${durability} durability`,
    async (t) => {
      const { db, notes, other } = await openTwice(t, { durability })
      const cached = await db.store('notes', { cache: { maxEntries: 10 } })
      const reads = [
        () => notes.getSync('a'),
        () => cached.getSync('a'),
        () => notes.get('a'),
        () => cached.get('a'),
        async () => (await notes.getMany(['a']))[0],
      ]
      for (const round of times(volume(10, 200))) {
        const value = { round }
        const removal = [['delete', 'a'], ['clear', { gte: 'a' }], ['clear']][round % 3]
        for (const [write, expected] of [
          [['put', 'a', { round: 'before' }], { round: 'before' }],
          [['put', 'a', value], value],
          [removal, undefined],
        ]) {
          await other.call('notes', ...write)
          // Each kind of read has its turn at being the first, and the later passes fill the caches.
          for (const pass of times(3 * reads.length)) {
            t.deepEqual(await reads[(round + pass) % reads.length](), expected, write[0])
          }
        }
      }
    },
  )

  inMode(
    'multiProcess',
    `a watcher hears another process's commits with ${durability} durability`,
    async (t) => {
      const { notes, other } = await openTwice(t, { durability })
      const watcher = notes.watch()
      for (const round of times(10)) {
        const heard = take(watcher, 1)
        await other.call('notes', 'put', 'a', round)
        const expected = round === 0 ? ['insert', 'a', 0, undefined] : ['update', 'a', round, round - 1]
        t.deepEqual(brief(await heard), [expected])
        t.is(notes.getSync('a'), round)
      }
    },
  )
}

inMode('multiProcess', 'the record cache serves reads while another process writes', async (t) => {
  const { db, notes, other } = await openTwice(t)
  const keys = times(100)
  await other.call(
    'notes',
    'putMany',
    keys.map((key) => [key, 'old']),
  )
  const readAll = () => keys.map((key) => notes.getSync(key))
  times(4, readAll)
  await other.call('notes', 'put', 7, 'new')
  const before = (await db.stats()).cache.hits
  t.deepEqual(
    readAll(),
    keys.map((key) => (key === 7 ? 'new' : 'old')),
  )
  const hits = (await db.stats()).cache.hits - before
  t.true(hits >= keys.length / 2, `${hits} hits: a write to one record must not empty the cache`)
})

inMode('multiProcess', 'relaxed writes that were flushed outlive their process', async (t) => {
  const target = { path: temporaryDirectory(t), multiProcess: true }
  const relaxed = await startPeer(t, { ...target, durability: 'relaxed' })
  const full = await startPeer(t, target)
  for (const key of times(40)) await (key % 4 === 0 ? full : relaxed).call('notes', 'put', key, key)
  await relaxed.call('db', 'flush')
  await Promise.all([relaxed.kill(), full.kill()])
  const db = await openForTest(t, target)
  t.deepEqual(await (await db.store('notes')).values().toArray(), times(40))
  await assertSound(db)
})

inMode('multiProcess', 'a slow and a quick transaction on one key take turns across processes', async (t) => {
  const commits = volume(20, 500)
  const { target, notes, other: quick } = await openTwice(t)
  const slow = await startPeer(t, target)
  await notes.put('hot', { slow: 0, quick: 0 })
  async function awaitCommits(counts) {
    const before = await notes.get('hot')
    await until('both have had their turns', async () => {
      await Promise.all([slow.call('stillRunning'), quick.call('stillRunning')])
      const now = await notes.get('hot')
      return Object.entries(counts).every(([field, count]) => now[field] - before[field] >= count)
    })
  }

  await quick.call('begin', 'contend', 'hot', 'quick', 0)
  await awaitCommits({ quick: 1 })
  await slow.call('begin', 'contend', 'hot', 'slow', 10)
  await awaitCommits({ slow: 1 })
  await awaitCommits({ slow: commits, quick: commits })
  const tallies = await Promise.all([slow.call('end'), quick.call('end')])
  t.log(JSON.stringify(tallies))
  t.deepEqual(await notes.get('hot'), { slow: tallies[0].commits, quick: tallies[1].commits })
  for (const { mostRuns } of tallies) t.true(mostRuns <= 20, `one transaction ran ${mostRuns} times`)
})

inMode(
  'btree',
  'a read-only handle follows a server through checkpoints, restarts and compact',
  async (t) => {
    const target = { path: temporaryDirectory(t), cache: { maxBytes: 2 ** 20 } }
    let server = await startPeer(t, target)
    const db = await openForTest(t, { ...target, readOnly: true })
    const notes = await db.store('notes')
    const rows = (label) => times(50, (key) => [key, `${label}.${key}`.padEnd(4000)])

    async function sees(label) {
      t.is(notes.getSync(0)?.trimEnd(), `${label}.0`)
      const trimmed = (entries) => entries.map(([key, value]) => [key, value.trimEnd()])
      t.deepEqual(trimmed(await notes.entries().toArray()), trimmed(rows(label)))
    }
    async function follows(label) {
      await server.call('notes', 'putMany', rows(label))
      await sees(label)
    }

    // Several times the cache is written, first with a read after each write and then with none.
    for (const round of times(20)) await follows(round)
    for (const round of times(20)) await server.call('notes', 'putMany', rows(`unseen${round}`))
    await sees('unseen19')
    t.like(await server.call('db', 'stats'), { multiProcess: false })

    await server.call('db', 'close')
    await sees('unseen19')
    await server.call('open', target)
    await follows('reopened')

    await server.kill()
    await sees('reopened')
    server = await startPeer(t, target)
    await follows('recovered')

    await server.call('db', 'compact')
    await sees('recovered')
    await follows('compacted')
    await assertSound(db)
    await rejects(t, 'READ_ONLY', () => notes.put('a', 1))
    await rejects(t, 'LOCKED', () => open({ ...target, lockTimeout: 100 }))
  },
)

inMode('btree', 'a read-only watcher fails once it has missed a commit that no log holds', async (t) => {
  const target = { path: temporaryDirectory(t) }
  const server = await startPeer(t, target)
  const db = await openForTest(t, { ...target, readOnly: true })
  const watcher = (await db.store('notes')).watch()
  await server.call('notes', 'put', 'a', 1)
  await t.throwsAsync(watcher.next(), { code: 'CHANGE_LOG_OFF', message: /missed a commit/ })
})
