import { createReadStream, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Writable } from 'node:stream'
import { pathToFileURL } from 'node:url'
import { createGunzip, createGzip } from 'node:zlib'
import { destroy, open, restore } from 'cairnkv'
import { relation } from 'cairnkv/relation'
import {
  contents,
  HOUR,
  outcome,
  rejects,
  storeWith,
  times,
  until,
  volume,
  waitPast,
} from './support/checks.mjs'
import { assertSound, eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'
import { temporaryTable } from './support/postgres.mjs'
import { startChild } from './support/programs.mjs'

const fresh = (t) => join(temporaryDirectory(t), 'new')
const memory = (t) => openForTest(t, { engine: 'memory' })
const filesIn = (path) => (existsSync(path) ? readdirSync(path) : [])

const targets = {
  btree: (t) => ({ path: fresh(t) }),
  multiProcess: (t) => ({ path: fresh(t), multiProcess: true }),
  lsm: (t) => ({ path: fresh(t), engine: 'lsm' }),
  memory: () => ({ engine: 'memory' }),
  postgres: temporaryTable,
}

async function restoreForTest(t, ...args) {
  const db = await restore(...args)
  t.teardown(() => db.close())
  return db
}

async function dumpOf(db) {
  const chunks = []
  await db.dump(new Writable({ write: (chunk, _encoding, done) => (chunks.push(chunk), done()) }))
  return Buffer.concat(chunks)
}

async function* inPieces(bytes, size = bytes.length) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size)
}

/** A frame is a length, that many bytes, and a checksum of eight. */
function framesOf(dump) {
  if (dump.length === 0) return []
  const end = dump.readUInt32LE() + 12
  return [dump.subarray(0, end), ...framesOf(dump.subarray(end))]
}

async function openAll(db) {
  const codec = { name: 'own', encode: (pet) => Buffer.from(pet), decode: (bytes) => `${Buffer.from(bytes)}` }
  const indexes = { email: { on: 'email', unique: true }, first: (user) => user.email[0] }
  const onProgress = () => {
    throw new Error('an index had to be built')
  }
  const users = await db.store('users', { indexes, onProgress })
  const pets = await db.store('pets', { codec })
  const owns = await relation(db, 'owns', { from: users, to: pets })
  return { users, pets, owns, hits: await db.counters('hits') }
}

async function everything(db) {
  const catalog = await db.describe()
  const { users, pets, owns, hits } = await openAll(db)
  const scans = [users.records(), pets.records(), hits.records(), owns.edges(), users.by('first').keys()]
  return [catalog, ...(await Promise.all(scans.map((scan) => scan.toArray())))]
}

/** Stores some of everything, and gives the check that a copy has it and still behaves. */
async function fill(t, db) {
  const { users, pets, owns, hits } = await openAll(db)
  const id = await users.insert({ email: 'a@example.com', born: new Date(0) })
  const deleted = await users.insert({ email: 'b@example.com' })
  await users.delete(deleted)
  await pets.put(['dog', 1n], 'Rex', { ttl: HOUR })
  await owns.add(id, ['dog', 1n], { since: 2020 })
  await hits.add('home', 5, { ttl: HOUR })
  await (await storeWith(db, 'cleared', { a: 1 })).clear()
  await storeWith(db, 'dropped', { a: 1 })
  await db.dropStore('dropped')
  const expected = await everything(db)
  const { version } = await hits
    .records()
    .toArray()
    .then(([entry]) => entry)

  return async (copy) => {
    await assertSound(copy)
    t.deepEqual(await everything(copy), expected)
    const own = await openAll(copy)
    await rejects(t, 'UNIQUE_VIOLATION', () => own.users.insert({ email: 'a@example.com' }))
    const next = await own.users.insert({ email: 'c@example.com' })
    t.true(next > deleted)
    t.true((await own.users.getEntry(next)).version > version)
    t.is(await own.hits.add('home'), 6)
    t.deepEqual(await own.owns.sources(['dog', 1n]), [id])
    await own.users.delete(id)
    t.is(await own.owns.count(), 0)
    await assertSound(copy)
  }
}

/** Enough for several frames. */
async function large(t) {
  const db = await memory(t)
  await (await db.store('blobs', { codec: 'bytes' })).putMany(times(300, (n) => [n, Buffer.alloc(8000, n)]))
  return db
}

eachEngine('a backup and a dump keep indexes, relations, counters, expiry and keys', async (t, db, mode) => {
  const check = await fill(t, db)
  const [directory, file] = [fresh(t), fresh(t)]
  const source = mode.readOnly ? await mode.reopen({ readOnly: true }) : db
  t.deepEqual(await source.backup(directory), { records: 4 })
  t.deepEqual(await source.dump(pathToFileURL(file)), { records: 4 })
  const copy = await openForTest(t, directory)
  t.like(await copy.stats(), { engine: mode.name === 'lsm' ? 'lsm' : 'btree', multiProcess: false })
  await check(copy)
  await check(await restoreForTest(t, file, { engine: 'memory' }))
})

eachEngine('every backup during transfers verifies and has the right total', async (t, db, mode) => {
  const accounts = await db.store('accounts', { indexes: { balance: 'balance' } })
  const count = volume(40, 4000)
  // The padding spreads the accounts over more than one frame, so that transfers come between their reads.
  await accounts.putMany(times(count, (n) => [n, { balance: 100 }]))
  await accounts.put(count / 2 - 0.5, { balance: 0, padding: Buffer.alloc(1 << 20) })
  let transfers = 0
  let isRunning = true
  const movers = times(2, async (mover) => {
    for (let n = mover; ; n += 7) {
      await db.transaction(async (tx) => {
        await accounts.in(tx).update(n % count, ({ balance }) => ({ balance: balance - 3 }))
        await accounts.in(tx).update((n + count / 2) % count, ({ balance }) => ({ balance: balance + 3 }))
      })
      transfers += 1
      if (!isRunning) return
    }
  })
  const rounds = mode.name === 'btree' ? 20 : volume(3, 20)
  const sequences = new Set()
  try {
    for (let round = 0; round < rounds; round++) {
      const [directory, seen] = [fresh(t), transfers]
      await db.backup(directory)
      const copy = await openForTest(t, directory)
      await assertSound(copy)
      const values = await (await copy.store('accounts')).values().toArray()
      t.is(
        values.reduce((sum, { balance }) => sum + balance, 0),
        count * 100,
      )
      sequences.add((await copy.stats()).sequence)
      await copy.close()
      await until('money has moved', () => transfers > seen + movers.length)
    }
  } finally {
    isRunning = false
    await Promise.all(movers)
  }
  t.is(sequences.size, rounds)
})

for (const [name, targetOf] of Object.entries(targets)) {
  inMode(name, 'a restore refuses a cut dump, leaves nothing, and then takes the whole one', async (t) => {
    const source = await memory(t)
    const check = await fill(t, source)
    const [dump, target] = [await dumpOf(source), await targetOf(t)]
    await rejects(t, 'CORRUPTED', () => restore(inPieces(dump.subarray(0, -1)), target))
    if (name !== 'memory' && name !== 'postgres') t.deepEqual(filesIn(target.path), [])

    const copy = await restoreForTest(t, inPieces(dump, 7), target)
    t.is((await copy.stats()).engine, name === 'multiProcess' ? 'btree' : name)
    await check(copy)
    if (name === 'memory') return
    const before = await everything(copy)
    await copy.close()
    await rejects(t, 'INVALID_PATH', () => restore(inPieces(dump), target))
    t.deepEqual(await everything(await openForTest(t, target)), before)
  })
  if (name === 'memory') continue

  inMode(name, 'a restore that is killed part-way never passes for a database', async (t) => {
    const [file, target] = [fresh(t), await targetOf(t)]
    await (await large(t)).dump(file)
    const { length } = readFileSync(file)
    for (const withheld of volume(name === 'btree' ? [length >> 1, 0] : [length >> 1], [
      length,
      length >> 1,
      1,
      0,
    ])) {
      const child = startChild(t, 'stalled-restore', { file, withheld, target })
      await child.printed('stalled')
      await child.kill()
      await rejects(t, 'CORRUPTED', () => open(target))
      if (name !== 'lsm') await rejects(t, 'CORRUPTED', () => open({ ...target, readOnly: true }))
      await destroy(target.path, { table: target.table })
    }
    t.is(
      await (await (await restoreForTest(t, file, target)).store('blobs', { codec: 'bytes' })).count(),
      300,
    )
  })
}

inMode('btree', 'a dump that is cut, damaged or reordered anywhere is refused', async (t) => {
  const source = await memory(t)
  await fill(t, source)
  const dump = await dumpOf(source)
  const bad = []
  for (let at = 0; at < dump.length; at += at < 48 || at > dump.length - 32 ? 1 : volume(37, 1)) {
    bad.push([`cut at ${at}`, dump.subarray(0, at)])
    bad.push([`flipped at ${at}`, dump.map((byte, index) => (index === at ? byte ^ (1 << (at % 8)) : byte))])
  }
  const frames = framesOf(await dumpOf(await large(t)))
  t.true(frames.length >= 5)
  const [head, one, two, ...rest] = frames
  bad.push(
    ['a frame lost', Buffer.concat([head, one, ...rest])],
    ['frames swapped', Buffer.concat([head, two, one, ...rest])],
    ['a frame repeated', Buffer.concat([head, one, one, two, ...rest])],
    ['no end', Buffer.concat(frames.slice(0, -1))],
    ['a byte after the end', Buffer.concat([dump, Buffer.of(0)])],
    ['two dumps', Buffer.concat([dump, dump])],
  )
  for (const [at, [what, bytes]] of bad.entries()) {
    const target =
      at % volume(25, 1) === 0 || at >= bad.length - 6 ? { path: fresh(t) } : { engine: 'memory' }
    t.is(await outcome(restore(inPieces(bytes), target)), 'CORRUPTED', what)
    if (target.path) t.deepEqual(filesIn(target.path), [], what)
  }
})

inMode('btree', 'progress rises to the total, and an abort or a throw leaves nothing', async (t) => {
  const db = await large(t)
  const dump = await dumpOf(db)
  for (const copy of [
    (to, options) => db.backup(to, options),
    (to, options) => db.dump(join(to, 'dump'), options),
    async (to, options) => (await restore(inPieces(dump), to, options)).close(),
  ]) {
    const steps = []
    await copy(fresh(t), { onProgress: (step) => steps.push(step) })
    t.deepEqual(steps.at(-1), { done: 300, total: 300 })
    t.true(steps.some(({ done }) => done > 0 && done < 300))
    t.true(steps.every(({ done, total }, at) => total === 300 && done >= (steps[at - 1]?.done ?? 0)))

    const [to, stop, failure] = [fresh(t), new AbortController(), new Error('stop')]
    const onProgress = ({ done }) => done > 0 && stop.abort()
    await rejects(t, 'ABORTED', () => copy(to, { signal: stop.signal, onProgress }))
    await rejects(t, 'ABORTED', () => copy(to, { signal: stop.signal }))
    const fail = () => {
      throw failure
    }
    await t.throwsAsync(copy(to, { onProgress: fail }), { is: failure })
    t.deepEqual(filesIn(to), [])
    await until('the snapshot is released', async () => (await db.stats()).snapshots.open === 0)
  }
})

inMode('btree', 'an abort ends a restore whose source has stalled', async (t) => {
  const [head] = framesOf(await dumpOf(await memory(t)))
  const [to, stop] = [fresh(t), new AbortController()]
  async function* stalling() {
    yield head
    setImmediate(() => stop.abort())
    await new Promise(() => {})
  }
  let result
  void outcome(restore(stalling(), to, { signal: stop.signal })).then((code) => (result = code))
  await until('it ends', () => result)
  t.is(result, 'ABORTED')
  t.deepEqual(filesIn(to), [])
})

inMode('btree', 'a source that fails at once rejects the restore and leaves nothing', async (t) => {
  const to = fresh(t)
  await t.throwsAsync(restore(createReadStream(fresh(t)), to), { code: 'ENOENT' })
  t.deepEqual(filesIn(to), [])
})

inMode('btree', 'a backup or a dump never replaces what is there', async (t) => {
  const path = fresh(t)
  const db = await openForTest(t, path)
  const notes = await storeWith(db, 'notes', { a: 1 })
  const [earlier, other] = [fresh(t), fresh(t)]
  await db.backup(earlier)
  mkdirSync(other)
  const file = join(other, 'mine')
  writeFileSync(file, 'mine')
  for (const taken of [path, earlier, other, file]) await rejects(t, 'INVALID_PATH', () => db.backup(taken))
  await rejects(t, 'INVALID_PATH', () => db.dump(file))
  await rejects(t, 'CORRUPTED', () => restore(file, fresh(t)))
  t.deepEqual([filesIn(other), readFileSync(file, 'utf8')], [['mine'], 'mine'])
  t.deepEqual(await contents(notes), { a: 1 })
  t.deepEqual(await contents(await (await openForTest(t, earlier)).store('notes')), { a: 1 })
})

inMode('memory', 'a dump goes through a stream, and its records expire in the copy', async (t) => {
  const db = await memory(t)
  const notes = await storeWith(db, 'notes', { kept: 1 })
  await notes.put('brief', 2, { ttl: 300 })
  const expiry = Date.now() + 300
  const gzip = createGzip()
  const [copy] = await Promise.all([
    restoreForTest(t, gzip.pipe(createGunzip()), { engine: 'memory' }),
    db.dump(gzip).finally(() => gzip.end()),
  ])
  await waitPast(expiry)
  t.deepEqual(await contents(await copy.store('notes')), { kept: 1 })
  await assertSound(copy)
})
