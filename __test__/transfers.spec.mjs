// Four processes move money between the same accounts while they, or their server, are struck down.
import { setTimeout as sleep } from 'node:timers/promises'
import fc from 'fast-check'
import { times, until, volume } from './support/checks.mjs'
import { seed } from './support/model.mjs'
import { assertSound, eachEngine, inMode, openForTest } from './support/modes.mjs'
import { ownServer } from './support/postgres.mjs'
import { startChild } from './support/programs.mjs'

const TELLERS = 4
const OPENING_BALANCE = 1000
const accountCount = 24

async function openBank(t, db, target) {
  const [accounts, ledger] = [await db.store('accounts'), await db.store('ledger')]
  const totals = await db.counters('totals')
  await accounts.putMany(times(accountCount, (account) => [account, OPENING_BALANCE]))
  const resolved = []
  let hired = 0
  function hire() {
    const teller = startChild(t, 'teller', { target, name: hired++, accountCount })
    void teller.ended.then((end) => (teller.end = end))
    return teller
  }
  const tellers = times(TELLERS, hire)

  async function dismiss(teller) {
    const { signal, stderr, lines } = await teller.kill()
    t.is(signal, 'SIGKILL', stderr)
    resolved.push(...lines)
  }

  async function audit() {
    const [balances, entries, counted] = await db.view((tx) =>
      Promise.all([
        accounts.in(tx).values().toArray(),
        ledger.in(tx).entries().toArray(),
        totals.in(tx).get('transfers'),
      ]),
    )
    const total = balances.reduce((sum, balance) => sum + balance)
    t.is(total, accountCount * OPENING_BALANCE)
    const expected = times(accountCount, () => OPENING_BALANCE)
    for (const [, { from, to, amount }] of entries) {
      expected[from] -= amount
      expected[to] += amount
    }
    t.deepEqual(balances, expected, 'the balances are what the ledger adds up to')
    t.is(counted, entries.length, 'no transfer was applied twice')
    const found = new Set(entries.map(([key]) => key.join()))
    const lost = resolved.filter((transfer) => !found.has(transfer))
    t.deepEqual(lost, [], 'every resolved transfer is there')
  }

  return {
    audit,
    async replace(place) {
      await dismiss(tellers[place])
      tellers[place] = hire()
    },
    async everyoneGoesOn() {
      const before = tellers.map((teller) => teller.lines().length)
      await until('every process has made another transfer', () =>
        tellers.every((teller, place) => {
          if (teller.end) throw new Error(`a process gave up: ${teller.end.stderr}`)
          return teller.lines().length > before[place]
        }),
      )
    },
    async close() {
      await Promise.all(tellers.map(dismiss))
      await audit()
      t.log(`${resolved.length} resolved transfers checked`)
    },
  }
}

eachEngine(
  'four processes keep the total exact while one after another is killed',
  async (t, db, { target }) => {
    t.log(`SEED=${seed}`)
    const bank = await openBank(t, db, target)
    const delays = fc.sample(fc.noBias(fc.nat(40)), { seed, numRuns: volume(8, 100) })
    for (const [round, delay] of delays.entries()) {
      await bank.everyoneGoesOn()
      await sleep(delay)
      await bank.replace(round % TELLERS)
      await bank.audit()
    }
    await bank.everyoneGoesOn()
    await bank.close()
  },
  { needs: ['shared'] },
)

inMode('postgres', 'four processes keep the total exact while the server restarts and crashes', async (t) => {
  const server = await ownServer(t)
  const target = { path: server.url, lockTimeout: 90_000 }
  const db = await openForTest(t, target)
  const bank = await openBank(t, db, target)
  for (const round of times(volume(2, 20))) {
    await bank.everyoneGoesOn()
    await Promise.all([server.restart({ crash: round % 2 === 1 }), bank.replace(round % TELLERS)])
    await bank.audit()
  }
  await bank.everyoneGoesOn()
  await bank.close()
  await assertSound(db)
})
