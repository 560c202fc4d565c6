// A mixed load whose writers note each outcome in a file, so that what they were told survives a kill.
// Every write stores a receipt under an id of its own, and the receipts account for all other records.
import assert from 'node:assert/strict'
import { appendFileSync, existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { CairnError } from 'cairnkv'
import { times } from './checks.mjs'

const ACCOUNTS = 200
/** Makes a small cache checkpoint about every 200 writes. */
const PADDING = 'x'.repeat(8000)

const below = (bound) => Math.floor(Math.random() * bound)

export const openBooks = async (db) => ({
  receipts: await db.store('receipts'),
  accounts: await db.store('accounts'),
})

export class LedgerWriter {
  #writes = 0

  /** `tolerated` lists the codes that a call may fail with. Any other failure ends the load. */
  static async open(db, { directory, name, tolerated = [] }) {
    return Object.assign(new LedgerWriter(), { db, ...(await openBooks(db)), directory, name, tolerated })
  }

  async #attempt(call) {
    try {
      await call()
      return 'ok'
    } catch (error) {
      if (error instanceof CairnError && this.tolerated.includes(error.code)) return error.code
      throw error
    }
  }

  async #write(write) {
    const id = `${this.name}:${this.#writes++}`
    const outcome = await this.#attempt(() => write(id))
    appendFileSync(join(this.directory, this.name), `${id} ${outcome}\n`)
    return outcome
  }

  #put() {
    return this.#write((id) => this.receipts.put(id, { id, padding: PADDING }))
  }

  #putPair() {
    return this.#write((id) =>
      this.receipts.putMany([
        [id, { id, twin: `${id}+` }],
        [`${id}+`, { id: `${id}+`, twin: id, padding: PADDING }],
      ]),
    )
  }

  #transfer() {
    const changes = [1, -1].map((change) => [below(ACCOUNTS), change])
    return this.#write((id) =>
      this.db.transaction(async (tx) => {
        const accounts = this.accounts.in(tx)
        for (const [account, change] of changes) {
          await accounts.put(account, ((await accounts.get(account)) ?? 0) + change)
        }
        await this.receipts.in(tx).put(id, { id, changes })
      }),
    )
  }

  async #audit() {
    let total = 0
    try {
      for await (const balance of this.accounts.values()) total += balance
    } catch (error) {
      // A process that falls far behind the log loses its snapshots.
      if (error.code === 'SNAPSHOT_EXPIRED') return
      throw error
    }
    assert.equal(total, 0, 'a scan saw half a transfer')
  }

  writeOnce() {
    return Promise.all([this.#put(), this.#putPair(), this.#transfer()])
  }

  step() {
    const choice = below(10)
    if (choice < 4) return this.#put()
    if (choice < 6) return this.#putPair()
    return choice < 9 ? this.#transfer() : this.#audit()
  }
}

/** `[id, outcome]` for each write of one writer that has settled, in that order. */
function outcomesOf(directory, name) {
  const file = join(directory, name)
  const lines = existsSync(file) ? readFileSync(file, 'utf8').split('\n').slice(0, -1) : []
  return lines.map((line) => line.split(' '))
}

export function acknowledged(directory, name) {
  return outcomesOf(directory, name).flatMap(([id, outcome]) => (outcome === 'ok' ? [id] : []))
}

/**
 * Checks the database against every ledger in `directory`, once nobody writes.
 * For a writer with relaxed durability, `flushed` has the ids that must have survived.
 */
export async function checkLedgers(t, db, directory, flushed = new Map()) {
  const { receipts, accounts } = await openBooks(db)
  const stored = new Map(await receipts.entries().toArray())
  const names = readdirSync(directory)
  const outcomes = names.flatMap((name) => outcomesOf(directory, name))
  const promised = names.flatMap((name) => flushed.get(name) ?? acknowledged(directory, name))
  const isRefusal = (outcome) => outcome !== 'ok' && outcome !== 'OUTCOME_UNKNOWN'
  const faults = {
    lost: promised.filter((id) => stored.get(id)?.id !== id),
    storedThoughRefused: outcomes.filter(([id, outcome]) => isRefusal(outcome) && stored.has(id)),
    halves: [...stored.values()].filter(({ twin }) => twin && !stored.has(twin)).map(({ id }) => id),
  }
  t.true(promised.length > 0)
  t.deepEqual(faults, { lost: [], storedThoughRefused: [], halves: [] })

  const expected = times(ACCOUNTS, () => 0)
  for (const { changes = [] } of stored.values()) {
    for (const [account, change] of changes) expected[account] += change
  }
  const balances = (await accounts.getMany(times(ACCOUNTS))).map((balance) => balance ?? 0)
  t.deepEqual(balances, expected, 'the balances are those that the receipts add up to')
}
