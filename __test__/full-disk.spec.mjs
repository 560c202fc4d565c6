// A real process whose files may not grow, which the engines meet as they would a full disk.
import { spawnSync } from 'node:child_process'
import test from 'ava'
import { open } from 'cairnkv'
import { SEED, SOAK } from './fixtures/damage-random.mjs'
import { runWatched } from './fixtures/damage-watch.mjs'
import { batchOf, checkBatches, openRows } from './fixtures/full-disk-data.mjs'
import { assertSound, inMode, temporaryDirectory } from './support/modes.mjs'

const RUNS = SOAK ? 10 : 1
const hasPrlimit = spawnSync('prlimit', ['--version']).status === 0
if (!hasPrlimit) test.skip('limits on file size need the prlimit command', () => {})

async function run(t, target, seed, ending) {
  const rounds = SOAK ? 6 : 2
  const { death, reports } = await runWatched(t, 'full-disk-writer', { target, seed, rounds, ending })
  if (!t.is(death, ending === 'kill' ? 'ended with SIGKILL: ' : undefined)) return []
  const { outcomes } = reports.at(-1)
  t.true(outcomes.includes('DISK_FULL') && outcomes.includes('stored'))

  const db = await open(target)
  try {
    const rows = await openRows(db)
    await checkBatches(rows, outcomes)
    await rows.putMany(batchOf(outcomes.length))
    await assertSound(db)
  } finally {
    await db.close()
  }
  return outcomes
}

for (const engine of hasPrlimit ? ['btree', 'lsm'] : []) {
  for (const ending of ['close', 'kill']) {
    inMode(
      engine,
      `a full disk refuses writes until there is room, and a ${ending} loses none`,
      async (t) => {
        t.log(`SEED=${SEED}`)
        const tally = {}
        for (let number = 0; number < RUNS; number++) {
          const target = { engine, path: temporaryDirectory(t) }
          for (const outcome of await run(t, target, `${SEED} ${ending} ${number}`, ending))
            tally[outcome] = (tally[outcome] ?? 0) + 1
        }
        t.log(JSON.stringify(tally))
      },
    )
  }
}
