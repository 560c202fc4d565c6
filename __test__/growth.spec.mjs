import { open } from 'cairnkv'
import { limits, rejects, storeWith, throws, times, volume } from './support/checks.mjs'
import { measure, MIB } from './support/memory.mjs'
import { eachEngine, inMode } from './support/modes.mjs'

const VALUE_MIB = limits.valueBytes / MIB
const TRANSACTION_MIB = limits.transactionBytes / MIB
/** btree alone by default, and in the soak every mode that can. */
const modesWith = (...needs) => ({ needs: volume(['exclusive', 'pages'], needs) })

function expectedCode(group, offer) {
  if (group === 'keys') return offer.startsWith('a name') ? 'INVALID_OPTION' : 'KEY_TOO_LARGE'
  if (group !== 'values') return 'TRANSACTION_TOO_LARGE'
  return offer.endsWith('nesting without end') ? 'INVALID_VALUE' : 'VALUE_TOO_LARGE'
}

// A buffer that doubles leaves as much garbage as it holds, and what was offered is garbage too.
const mostMib = {
  keys: 16,
  values: 5 * VALUE_MIB,
  schema: 3.5 * TRANSACTION_MIB,
  ...volume(
    {},
    { putMany: 2.5 * TRANSACTION_MIB, deleteMany: 3.5 * TRANSACTION_MIB, transaction: 2.5 * TRANSACTION_MIB },
  ),
}
for (const [group, most] of Object.entries(mostMib)) {
  inMode('memory', `${group}: what is far over a limit is refused within ${most} MiB`, async (t) => {
    const refusals = await measure(t, 'refusals', { target: { engine: 'memory' }, group })
    t.log(`the peak rose by ${refusals.at(-1).risenMib} MiB`)
    for (const { offer, code, risenMib } of refusals) {
      t.is(code, expectedCode(group, offer), offer)
      t.true(risenMib <= most, `${offer} took the peak up by ${risenMib} MiB`)
    }
  })
}

const longRuns = [
  ['reads, scans and transactions that never yield', 'reads', volume(5000, 250_000), ['sync']],
  ['scans and transactions that are dropped without yielding', 'dropped', volume(16_667, 250_000), ['sync']],
  ['writes, watchers and dropped scans', 'mixed', volume(0, 10_000), ['durable']],
]
for (const [title, work, repeats, needs] of longRuns.filter((run) => run[2] > 0)) {
  eachEngine(
    `memory levels off under ${title}`,
    async (t, db, mode) => {
      t.timeout(900_000)
      await db.close()
      const [samples] = await measure(t, 'long-run', { target: mode.target, work, repeats })
      t.log(JSON.stringify(samples))
      // The first half fills the caches.
      const [, middle, , last] = samples
      t.true(last.heapKib - middle.heapKib < 1024, 'the heap grows')
      t.true(last.rssMib - middle.rssMib < 48, 'the process grows')
    },
    modesWith(...needs),
  )
}

inMode('memory', 'among very many open snapshots the unused ones expire, and say so', async (t) => {
  const db = await open({ engine: 'memory' })
  t.teardown(() => db.close())
  const store = await storeWith(db, 'notes', Object.fromEntries(times(100, (n) => [n, n])))
  const [idleCursor, busyCursor] = [store.cursor(), store.cursor()]
  const [idleTx, busyTx] = [db.beginSync(), db.beginSync()]
  await store.in(idleTx).put('lost', 1)
  for (let n = 0; n < 100_000; n++) {
    store.cursor()
    if (n % 10_000 !== 0) continue
    busyCursor.nextSync()
    store.in(busyTx).getSync('0')
  }
  throws(t, 'SNAPSHOT_EXPIRED', () => idleCursor.nextSync())
  await rejects(t, 'SNAPSHOT_EXPIRED', () => idleTx.commit())
  t.truthy(busyCursor.nextSync())
  await store.in(busyTx).put('kept', 1)
  await busyTx.commit()
  t.deepEqual(await store.getMany(['lost', 'kept']), [undefined, 1])
})
