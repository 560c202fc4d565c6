// Random transactions that append to and read a few lists, recorded as histories-checker.mjs wants them.
// The seed fixes each client's choices; how the clients interleave is up to the machine.
import { createHash } from 'node:crypto'
import { appendFileSync, existsSync, readFileSync } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'

/** How many neighbouring keys are in use at a time, and how long a list gets before clients move on. */
const WINDOW = 5
const FULL = 16
const giveUp = new Error('give up')

/** One clock for every thread and process of a machine. */
const now = () => Number(process.hrtime.bigint())

class Client {
  history = []
  #draws = 0
  #appends = 0
  #firstKey = 0

  constructor(db, lists, name, seed, journal) {
    Object.assign(this, { db, lists, name, seed, journal })
  }

  /** Notes the call that is under way, replacing what was noted of it before. */
  #note(start, transactions) {
    const entry = { call: `${this.name} ${start}`, transactions }
    if (this.journal) appendFileSync(this.journal, `${JSON.stringify(entry)}\n`)
  }

  #below(bound) {
    const digest = createHash('sha1').update(`${this.seed} ${this.name} ${this.#draws++}`).digest()
    return digest.readUInt32LE() % bound
  }

  #plan(choices) {
    return Array.from({ length: 1 + this.#below(4) }, () => ({
      action: choices[this.#below(choices.length)],
      key: this.#firstKey + this.#below(WINDOW),
      pauses: this.#below(3) === 0,
    }))
  }

  #saw(key, list = []) {
    if (list.length >= FULL) this.#firstKey = Math.max(this.#firstKey, key + 1)
    return list
  }

  async #append(lists, key, ops, op) {
    const value = `${this.name}:${this.#appends++}`
    ops.push([op, key, value])
    await lists.put(key, [...this.#saw(key, await lists.get(key)), value])
  }

  async #read(lists, { action, key }, ops) {
    if (action === 'get') return ops.push(['read', key, this.#saw(key, await lists.get(key))])
    const found = new Map(await lists.entries({ gte: key, lte: key + 2, reverse: key % 2 === 1 }).toArray())
    for (const each of [key, key + 1, key + 2]) ops.push(['read', each, this.#saw(each, found.get(each))])
  }

  async #perform(tx, plan, ops) {
    for (const step of plan) {
      if (step.pauses) await nextTurn()
      if (step.action === 'give up') throw giveUp
      if (step.action === 'append') await this.#append(this.lists.in(tx), step.key, ops, 'append')
      else if (step.action === 'undo') await this.#undoAppend(tx, step.key, ops)
      else await this.#read(this.lists.in(tx), step, ops)
    }
  }

  async #undoAppend(tx, key, ops) {
    const savepoint = tx.transaction(async (inner) => {
      await this.#append(this.lists.in(inner), key, ops, 'undone')
      throw giveUp
    })
    await savepoint.catch((error) => error === giveUp || Promise.reject(error))
  }

  async #once(body) {
    const tx = await this.db.begin()
    try {
      await body(tx)
    } catch (error) {
      await tx.discard()
      throw error
    }
    await tx.commit()
  }

  /** Makes one call. Each run of its body is a transaction of the history, and only the last can have committed. */
  async call() {
    const [start, runs] = [now(), []]
    const newRun = () => runs[runs.push([]) - 1]
    const reads = this.#plan(['get', 'scan'])
    const mixed = this.#plan(['get', 'get', 'scan', 'undo', ...Array(5).fill('append')])
    if (this.#below(12) === 0) mixed.push({ action: 'give up' })
    const body = (plan) => async (tx) => {
      await this.#perform(tx, plan, newRun())
      this.#note(
        start,
        runs.map((ops) => ({ start, committed: ops === runs.at(-1) ? 'in doubt' : false, ops })),
      )
    }
    const retried = () => this.db.transaction(body(mixed), { timeout: 150_000 })
    const forms = [
      () => this.#read(this.lists, reads[0], newRun()),
      () => this.db.view(body(reads)),
      () => this.#once(body(mixed)),
      retried,
      retried,
    ]
    const committed = await forms[this.#below(forms.length)]().then(
      () => true,
      (error) => (error === giveUp || error.code === 'CONFLICT' ? false : Promise.reject(error)),
    )
    const end = now()
    const transactions = runs.map((ops) => ({ start, end, committed: committed && ops === runs.at(-1), ops }))
    this.#note(start, transactions)
    this.history.push(...transactions)
  }
}

/** Runs `clients` at once, each making `calls` calls, and gives their history. See `readJournal`. */
export async function runClients(db, lists, { name, seed, clients, calls, journal }) {
  const histories = Array.from({ length: clients }, async (_, place) => {
    const client = new Client(db, lists, `${name}.${place}`, seed, journal)
    for (let made = 0; made < calls; made++) await client.call()
    return client.history
  })
  return (await Promise.all(histories)).flat()
}

/**
 * The history of clients that were given the file `journal` and then killed. A commit that was under way
 * has no end, and took effect if any of its appends is in the `final` lists.
 */
export function readJournal(journal, final = new Map()) {
  const lines = existsSync(journal) ? readFileSync(journal, 'utf8').split('\n').slice(0, -1) : []
  const calls = new Map(
    lines.map((line) => JSON.parse(line)).map((entry) => [entry.call, entry.transactions]),
  )
  const isStored = ([op, key, value]) => op === 'append' && final.get(key)?.includes(value)
  return [...calls.values()].flat().map(({ start, end = Number.MAX_VALUE, committed, ops }) => ({
    start,
    end,
    committed: committed === 'in doubt' ? ops.some(isStored) : committed,
    ops,
  }))
}
