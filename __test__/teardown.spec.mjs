// The seed fixes what each thread does and how it ends. The scheduler is not ours, so a replay may need several runs.
import assert from 'node:assert/strict'
import { randomInt } from 'node:crypto'
import { existsSync, mkdirSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { open } from 'cairnkv'
import { assertBalanced, BATCH, recordOf } from './fixtures/chaos/ledger.mjs'
import { randomOf } from './fixtures/chaos/random.mjs'
import { outcome, storeWith, times, volume } from './support/checks.mjs'
import { assertSound, eachEngine, temporaryDirectory } from './support/modes.mjs'
import { startChild } from './support/programs.mjs'

const SEED = process.env.SEED ?? String(volume(1, randomInt(2 ** 32)))
const ROUNDS = Number(process.env.CAIRNKV_TEST_CHAOS_ROUNDS ?? volume(4, 100))
const EXIT_CODES = { exit: 0, throw: 1, neverClose: 0, reject: 1, close: 0 }
const HANG_MS = 120_000
const STORES = ['records', 'batches', 'accounts', 'receipts']

/** Runs one process to its end, and gives what its threads noted. */
async function runRound(t, input) {
  const child = startChild(t, 'chaos/program', input)
  const watchdog = setTimeout(child.kill, HANG_MS)
  const { code, signal, stderr } = await child.ended
  clearTimeout(watchdog)
  assert.notEqual(signal, 'SIGKILL', 'the process hung')
  assert.deepEqual({ code, signal }, { code: EXIT_CODES[input.ending], signal: null }, stderr)
  if (code === 0) assert.equal(stderr, '')
  else assert.match(stderr, /^(?!.*panicked).*Error: a planned failure/s)
  const journal = join(input.directory, 'journal')
  const lines = existsSync(journal) ? readFileSync(journal, 'utf8').split('\n').slice(0, -1) : []
  return lines.map((line) => JSON.parse(line))
}

async function assertIntact(db, journal) {
  const stores = {}
  for (const name of STORES) stores[name] = await db.store(name)
  for (const [kind, detail] of journal) {
    assert.notEqual(kind, 'fault', detail)
    if (kind in stores) assert.ok(await stores[kind].has(detail), `${kind} lost the acknowledged ${detail}`)
    if (kind !== 'backup') continue
    const copy = await open(detail)
    try {
      await assertSound(copy)
      await assertBalanced(copy)
    } finally {
      await copy.close()
    }
  }
  for (const name of ['records', 'batches', 'receipts']) {
    for await (const [key, value] of stores[name].entries()) assert.deepEqual(value, recordOf(key))
  }
  for await (const [actor, step] of stores.batches.keys()) {
    assert.equal(await stores.batches.count({ prefix: [actor, step] }), BATCH)
  }
  await assertBalanced(db)
  await assertSound(db)
}

eachEngine(
  'threads and processes that end at any moment neither crash, hang nor lose a write',
  async (t, first, mode) => {
    const scratch = temporaryDirectory(t)
    const tally = {}
    let db = first
    for (let round = 0; round < ROUNDS; round++) {
      // Earlier rounds' data stays for a while, but not so long that every backup is slow.
      if (round % 5 === 0) for (const name of STORES) await (await db.store(name)).clear()
      await db.close()
      const directory = join(scratch, String(round))
      mkdirSync(directory)
      const random = randomOf(SEED, round)
      const ending = Object.keys(EXIT_CODES)[round % 5]
      const plan = { seed: SEED, round, ending, mainLoads: round % 3 !== 1, lives: 3 + random.below(3) }
      try {
        const journal = await runRound(t, { ...plan, target: mode.target, directory })
        db = await mode.reopen()
        await assertIntact(db, journal)
        for (const [kind, detail] of journal) {
          const name = kind === 'done' || kind === 'worker' ? `${kind} ${detail}` : kind
          tally[name] = (tally[name] ?? 0) + 1
        }
      } catch (error) {
        t.log(`SEED=${SEED} fails in ${JSON.stringify(plan)}`)
        throw error
      }
      t.pass()
      rmSync(directory, { recursive: true })
    }
    t.log(`SEED=${SEED}, ${ROUNDS} processes: ${JSON.stringify(tally)}`)
    t.true(tally.records > 0 && tally.receipts > 0)
  },
  { needs: volume(['exclusive', 'pages'], ['durable']) },
)

eachEngine(
  'a read that is under way when its database closes gives its answer or CLOSED',
  async (t, first, mode) => {
    await storeWith(first, 'notes', { a: 1 })
    for (let round = 0; round < volume(5, 50); round++) {
      const db = await mode.reopen()
      const store = await db.store('notes')
      const reads = times(10, (n) => [store.cursor().next(), store.get(n), store.count({ gte: n })])
      const outcomes = Promise.all([...reads.flat(), db.stats(), db.verify()].map(outcome))
      await db.close()
      const unexpected = (await outcomes).filter((result) => result !== 'ok' && result !== 'CLOSED')
      t.deepEqual(unexpected, [])
    }
  },
  { needs: ['durable'] },
)
