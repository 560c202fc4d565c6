// Random histories from tasks, threads and processes must be strictly serializable.
import { fork } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { Worker } from 'node:worker_threads'
import { times, until, volume } from './support/checks.mjs'
import { findAnomalies } from './support/histories-checker.mjs'
import { readJournal, runClients } from './support/histories-workload.mjs'
import { seed } from './support/model.mjs'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

const PEERS = 3
const fixture = fileURLToPath(new URL('fixtures/histories-clients.mjs', import.meta.url))

const finalLists = async (lists) => new Map(await lists.entries().toArray())

/**
 * Gives a function that runs clients in a process if the mode allows, else in a thread, else right here.
 * Its `kill` ends the process or thread.
 */
async function startPeer(t, db, { shared, durable, target }) {
  if (!durable) return async (order) => runClients(db, await db.store(order.store, order.options), order)
  const peer = shared
    ? fork(fixture, [JSON.stringify(target)], { execArgv: [] })
    : new Worker(fixture, { workerData: target })
  const exited = once(peer, 'exit')
  const kill = () => Promise.allSettled([shared ? peer.kill('SIGKILL') : peer.terminate(), exited])
  t.teardown(kill)
  const died = () => exited.then((status) => Promise.reject(new Error(`the clients ended with ${status}`)))
  const answer = async () => (await Promise.race([once(peer, 'message'), died()]))[0]
  await answer()
  const run = (order) => {
    peer[shared ? 'send' : 'postMessage'](order)
    return answer()
  }
  return Object.assign(run, { kill })
}

eachEngine('concurrent appends and reads leave a strictly serializable history', async (t, db, mode) => {
  t.log(`SEED=${seed}`)
  const peers = await Promise.all(times(PEERS, () => startPeer(t, db, mode)))
  const total = { transactions: 0, committed: 0, appends: 0 }
  for (const round of times(volume(mode.remote ? 1 : 2, 20))) {
    const [store, options] = [`lists${round}`, round % 2 === 0 ? {} : { cache: { maxEntries: 20 } }]
    const lists = await db.store(store)
    const order = {
      store,
      options,
      seed,
      clients: 3,
      calls: volume(mode.remote ? 15 : 40, mode.remote ? 100 : 500),
    }
    const history = (
      await Promise.all(peers.map((run, peer) => run({ ...order, name: `${round}.${peer}` })))
    ).flat()
    const final = await finalLists(lists)
    t.deepEqual(findAnomalies(history, final).slice(0, 3), [], `round ${round}`)
    total.transactions += history.length
    total.committed += history.filter(({ committed }) => committed).length
    total.appends += [...final.values()].flat().length
  }
  t.log(JSON.stringify(total))
  t.true(total.appends > 0 && total.committed < total.transactions, 'some wrote and some failed')
})

eachEngine(
  'the history stays strictly serializable while processes are killed',
  async (t, db, mode) => {
    t.log(`SEED=${seed}`)
    const lists = await db.store('lists')
    const directory = temporaryDirectory(t)
    const journals = times(volume(3, 30), (victim) => join(directory, `${victim}`))
    const order = { store: 'lists', seed, clients: 3 }
    const progress = { killing: true }

    async function killInTurn() {
      for (const [victim, journal] of journals.entries()) {
        const run = await startPeer(t, db, mode)
        const goal = randomInt(10, 40)
        const running = run({ ...order, name: `victim${victim}`, calls: Number.MAX_SAFE_INTEGER, journal })
        await Promise.race([running, until('the victim has run', () => readJournal(journal).length >= goal)])
        await run.kill()
      }
    }

    /** Its last batch of calls starts after the last kill. */
    async function survive(run, place) {
      const options = place === 0 ? {} : { cache: { maxEntries: 20 } }
      const history = []
      for (let batch = 0, isLast = false; !isLast; batch++) {
        isLast = !progress.killing
        history.push(...(await run({ ...order, options, name: `${place}.${batch}`, calls: 20 })))
      }
      return history
    }

    const survivors = await Promise.all(times(2, () => startPeer(t, db, mode)))
    const killed = killInTurn().finally(() => (progress.killing = false))
    const [, ...histories] = await Promise.all([killed, ...survivors.map(survive)])
    const final = await finalLists(lists)
    const cutShort = journals.flatMap((journal) => readJournal(journal, final))
    t.deepEqual(findAnomalies([...histories.flat(), ...cutShort], final).slice(0, 3), [])
    t.true([...final.values()].flat().length > 0)
  },
  { needs: ['shared', 'onDisk'] },
)

/** `lists`, whose view in a transaction has some of its methods replaced. */
function miswired(lists, replace) {
  const methodsOf = (store) => ({
    get: (key) => store.get(key),
    put: (key, list) => store.put(key, list),
    entries: (range) => store.entries(range),
  })
  const outside = methodsOf(lists)
  return { ...outside, in: (tx) => ({ ...methodsOf(lists.in(tx)), ...replace(outside) }) }
}

const faults = {
  'gets outside its transaction': ['lost append', (lists) => miswired(lists, ({ get }) => ({ get }))],
  'scans outside its transaction': [
    'read-write cycle',
    (lists) => miswired(lists, ({ entries }) => ({ entries })),
  ],
  'puts outside its transaction': ['aborted read', (lists) => miswired(lists, ({ put }) => ({ put }))],
  'answers plain gets from an old snapshot': [
    'real-time cycle',
    (lists, old) => ({ ...miswired(lists, () => ({})), get: (key) => lists.in(old).get(key) }),
  ],
}

for (const [fault, [expected, wrap]] of Object.entries(faults)) {
  inMode('memory', `the check catches a store that ${fault}`, async (t) => {
    t.log(`SEED=${seed}`)
    const db = await openForTest(t, { engine: 'memory' })
    const caught = new Set()
    // Which anomaly shows first depends on the interleaving.
    for (let round = 0; round < 200 && !caught.has(expected); round++) {
      const [lists, old] = [await db.store(`lists${round}`), await db.begin({ readOnly: true })]
      const history = await runClients(db, wrap(lists, old), { name: round, seed, clients: 6, calls: 20 })
      await old.discard()
      for (const { anomaly } of findAnomalies(history, await finalLists(lists))) caught.add(anomaly)
    }
    t.true(caught.has(expected), `it found only: ${[...caught].join(', ')}`)
  })
}
