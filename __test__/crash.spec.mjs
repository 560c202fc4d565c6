import { setTimeout as sleep } from 'node:timers/promises'
import fc from 'fast-check'
import { times, volume } from './support/checks.mjs'
import { seed } from './support/model.mjs'
import { assertSound, eachEngine } from './support/modes.mjs'
import { startChild } from './support/programs.mjs'

const killsOn = (mode) => (mode.name === 'btree' ? 50 : volume(10, 50))
const accountCount = 8
const batchSize = 10

async function checkSurvivors(t, db, resolved) {
  const [puts, batches, ledger, accounts] = await Promise.all(
    ['puts', 'batches', 'ledger', 'accounts'].map((name) => db.store(name, { mustExist: true })),
  )
  const found = new Set()
  for (const [[round, id], value] of await puts.entries().toArray()) {
    if (value === `${round}/${id}`) found.add(`${round} put ${id}`)
  }

  const sizes = new Map()
  for (const [round, id] of await batches.keys().toArray()) {
    const name = `${round} batch ${id}`
    sizes.set(name, (sizes.get(name) ?? 0) + 1)
    found.add(name)
  }
  const partial = [...sizes].filter(([, size]) => size !== batchSize)
  t.deepEqual(partial, [], 'a batch is whole or absent')

  const balances = times(accountCount, () => 0)
  for (const [[round, id], { from, to, amount }] of await ledger.entries().toArray()) {
    balances[from] -= amount
    balances[to] += amount
    found.add(`${round} transfer ${id}`)
  }
  t.deepEqual(await accounts.values().toArray(), balances, 'the balances are what the ledger adds up to')

  const lost = resolved.filter((write) => !found.has(write))
  t.deepEqual(lost, [], 'every resolved write is there')
  await assertSound(db)
}

eachEngine(
  'a writer killed at random moments loses no resolved write and leaves no half transaction',
  async (t, db, mode) => {
    t.log(`SEED=${seed}`)
    for (const name of ['puts', 'batches', 'ledger']) await db.store(name)
    await (await db.store('accounts')).putMany(times(accountCount, (account) => [account, 0]))
    await db.close()

    const resolved = []
    const delays = fc.sample(fc.noBias(fc.nat(40)), { seed, numRuns: killsOn(mode) })
    for (const [round, delay] of delays.entries()) {
      const child = startChild(t, 'doomed-writer', { target: mode.target, round, accountCount, batchSize })
      // Every fifth child is shot while it opens, with the mess of the one before still to recover.
      const killWhileOpening = round % 5 === 4
      await child.printed(killWhileOpening ? 'opening' : 'transfer')
      await sleep(killWhileOpening ? delay / 4 : delay)
      const { signal, stderr, lines } = await child.kill()
      t.is(signal, 'SIGKILL', stderr)
      for (const line of lines.slice(1)) resolved.push(`${round} ${line}`)
      if (round % 5 === 3) continue

      const recovered = await mode.reopen()
      await checkSurvivors(t, recovered, resolved)
      await recovered.close()
    }
    t.log(`${resolved.length} resolved writes checked`)
  },
  { needs: ['durable'] },
)
