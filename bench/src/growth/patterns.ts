// Ways of using a database whose cost can come to follow its past, or its neighbours, and not the work.
import assert from 'node:assert/strict'
import { randomFillSync } from 'node:crypto'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { type CairnError, type Database, open, type Store } from '../../../dist/index.js'
import { uniform } from '../random.js'
import { settle } from '../subject.js'
import { checkItem, checkItems, itemOf, ITEMS, itemsIn, putInBatches, times } from './fixtures.js'
import type { Fixture, Operation, Trial } from './operation.js'
import { concurrently } from './ordinary.js'

const QUEUE_LENGTH = 10_000
const QUEUE_STEP = 1000
const TAKES = 200
const SMALL_TRANSACTIONS = 4
const IDLE_MS = 2000
const OTHER_PUTS = 20_000
const HUGE_VALUES = 8
const HUGE = { n: 6400, options: { cache: { maxBytes: 32 * 2 ** 20 } } }

async function firstKey<Value>(store: Store<Value, number>): Promise<number> {
  const [key] = await store.keys({ limit: 1 }).toArray()
  return key
}

function queueHead(engine: 'btree' | 'lsm'): Operation {
  return {
    label: `Take a queue's head ${TAKES} times after N, ${engine}`,
    n: 20_000,
    cost: 'constant',
    options: { engine },
    async run({ db, n, measure }) {
      const queue = await itemsIn(db)
      await ITEMS.fill(db, QUEUE_LENGTH)
      const advance = (head: number, count: number): Promise<void> =>
        queue.batch(
          times(count, (at) => head + at).flatMap((key) => [
            { type: 'delete', key },
            { type: 'put', key: key + QUEUE_LENGTH, value: itemOf(key + QUEUE_LENGTH) },
          ]),
        )
      for (let head = 0; head < n; head += QUEUE_STEP) await advance(head, Math.min(QUEUE_STEP, n - head))
      await settle()
      await measure(async () => {
        for (let head = n; head < n + TAKES; head++) {
          assert.equal(await firstKey(queue), head)
          await advance(head, 1)
        }
      })
      assert.equal(await queue.count(), QUEUE_LENGTH)
    },
  }
}

/** Clears all records but the first, while a writer puts into another store. `follow` runs beside them. */
async function clearRange({ db, measure }: Trial, follow?: () => Promise<void>): Promise<string> {
  const items = await itemsIn(db)
  const other = await db.store<number, number>('other')
  let [puts, longestWait, isCleared] = [0, 0, false]

  async function putElsewhere(): Promise<void> {
    do {
      const start = performance.now()
      await other.put(puts, puts++)
      longestWait = Math.max(longestWait, performance.now() - start)
      await sleep(10)
    } while (!isCleared)
  }

  await measure(() =>
    Promise.all([items.clear({ gt: 0 }).finally(() => (isCleared = true)), putElsewhere(), follow?.()]),
  )
  await checkItems(items, 1)
  assert.equal(await other.count(), puts)
  return `a put elsewhere waited ${Math.round(longestWait)} ms`
}

function hugeValuesIn(db: Database): Promise<Store<Uint8Array, number>> {
  return db.store<Uint8Array, number>('huge', { codec: 'bytes' })
}

/** Each value starts with its key. */
async function putHugeValues(db: Database, value: Buffer): Promise<void> {
  const huge = await hugeValuesIn(db)
  for (let key = 0; key < HUGE_VALUES; key++) {
    value[0] = key
    await huge.put(key, value)
  }
}

const noise = (kibibytes: number): Buffer => randomFillSync(Buffer.alloc(kibibytes * 1024))
const HUGE_FIXTURE: Fixture = { name: 'huge', fill: (db, n) => putHugeValues(db, noise(n)) }

export const PATTERNS: Record<string, Operation> = {
  'queue-btree': queueHead('btree'),
  'queue-lsm': queueHead('lsm'),
  'first-key': {
    label: 'Take the first key N times in one transaction',
    n: 2000,
    cost: 'linear',
    fixture: ITEMS,
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      await measure(() =>
        db.transaction(async (tx) => {
          const inside = items.in(tx)
          for (let head = 0; head < n; head++) {
            assert.equal(await firstKey(inside), head)
            await inside.delete(head)
          }
        }),
      )
      await checkItems(items, 0)
    },
  },
  'large-transaction': {
    label: `A transaction gets N keys beside ${SMALL_TRANSACTIONS} small ones`,
    n: 2000,
    cost: 'linear',
    async run({ db, n, measure }) {
      const accounts = await db.store<number, number>('accounts')
      await putInBatches(accounts, n, (id) => [id, 1])
      const nextId = uniform(n, 4)
      let [runs, isDone] = [0, false]

      async function keepTransferring(): Promise<void> {
        do {
          const [from, to] = [nextId(), nextId()]
          await db.transaction(async (tx) => {
            const inside = accounts.in(tx)
            await inside.put(from, (await inside.getOrThrow(from)) - 1)
            await inside.put(to, (await inside.getOrThrow(to)) + 1)
          })
        } while (!isDone)
      }

      const addUp = (): Promise<void> =>
        db.transaction(async (tx) => {
          runs++
          const inside = accounts.in(tx)
          let total = 0
          for (let id = 0; id < n; id++) total += await inside.getOrThrow(id)
          await inside.put(n, total)
        })

      await measure(() =>
        Promise.all([...times(SMALL_TRANSACTIONS, keepTransferring), addUp().finally(() => (isDone = true))]),
      )
      assert.equal(await accounts.get(n), n)
      return `${runs} runs`
    },
  },
  'idle-after-expiry': {
    label: `Idle for ${IDLE_MS / 1000} s after N / 11 of N expired, lsm`,
    n: 220_000,
    cost: 'constant',
    options: { engine: 'lsm' },
    ignoresLoop: true,
    async run({ db, n, measure }) {
      const numbers = await db.store<number, number>('numbers')
      const expiring = Math.floor(n / 11)
      await putInBatches(numbers, n - expiring, (id) => [id, id])
      await putInBatches(numbers, expiring, (id) => [n - expiring + id, id], { ttl: 500 })
      while ((await db.stats()).expired < expiring) await sleep(100)
      await settle()
      await measure(() => sleep(IDLE_MS))
      assert.equal(await numbers.count(), n - expiring)
    },
  },
  'idle-databases': {
    label: `N databases, idle for ${IDLE_MS / 1000} s`,
    n: 20,
    cost: 'constant',
    ignoresLoop: true,
    async run({ n, scratch, measure }) {
      const start = performance.now()
      const databases: Database[] = []
      for (let id = 0; id < n; id++) {
        databases.push(await open(join(scratch, String(id))))
        await (await itemsIn(databases[id])).put(id, itemOf(id))
      }
      const opening = performance.now() - start
      await settle()
      await measure(() => sleep(IDLE_MS))
      for (const [id, db] of databases.entries()) {
        checkItem(id, await (await itemsIn(db)).get(id))
        await db.close()
      }
      return `opened in ${Math.round(opening)} ms`
    },
  },
  watchers: {
    label: '20,000 puts beside N watchers of other keys',
    n: 2000,
    cost: 'constant',
    async run({ db, n, measure }) {
      const items = await itemsIn(db)
      const watchers = times(n, (at) => items.watch({ key: OTHER_PUTS + at }))
      const events = watchers.map((watcher) => watcher.next())
      await settle()
      await measure(() => concurrently(OTHER_PUTS, (id) => items.put(id, itemOf(id))))
      await items.put(OTHER_PUTS, itemOf(OTHER_PUTS))
      assert.equal((await events[0]).value?.key, OTHER_PUTS)
      for (const watcher of watchers) watcher.close()
      assert.equal((await Promise.all(events)).filter(({ done }) => !done).length, 1)
      await checkItems(items, OTHER_PUTS + 1)
    },
  },
  'huge-puts': {
    ...HUGE,
    label: `${HUGE_VALUES} awaited puts of N KiB, 32 MiB of cache`,
    cost: 'linear',
    async run({ db, n, measure }) {
      const value = noise(n)
      await measure(() => putHugeValues(db, value))
      const { sizeOnDisk } = await db.stats()
      const huge = await hugeValuesIn(db)
      for (let key = 0; key < HUGE_VALUES; key++) {
        value[0] = key
        assert.ok(value.equals(await huge.getOrThrow(key)), `value ${key} is wrong`)
      }
      return `${Math.round(sizeOnDisk / 2 ** 20)} MiB on disk`
    },
  },
  'huge-keys': {
    ...HUGE,
    label: `keys() of ${HUGE_VALUES} values of N KiB`,
    cost: 'constant',
    fixture: HUGE_FIXTURE,
    async run({ db, measure }) {
      const huge = await hugeValuesIn(db)
      const keys = await measure(() => huge.keys().toArray())
      assert.deepEqual(keys, times(HUGE_VALUES, Number))
    },
  },
  'clear-range': {
    label: 'Clear a range of N',
    n: 400_000,
    cost: 'linear',
    fixture: ITEMS,
    run: (trial) => clearRange(trial),
  },
  'clear-watched': {
    label: 'Clear a range of N, with a watcher',
    n: 50_000,
    cost: 'linear',
    fixture: ITEMS,
    async run(trial) {
      const watcher = (await itemsIn(trial.db)).watch()
      return clearRange(trial, async () => {
        let id = 1
        for await (const { op, key, previous } of watcher) {
          if (op !== 'delete' || key !== id) assert.fail(`event ${id} is a ${op} of ${key}`)
          checkItem(id, previous)
          if (++id >= trial.n) break
        }
      })
    },
  },
  unawaited: {
    label: 'N puts in one loop, none awaited',
    n: 300_000,
    cost: 'linear',
    ignoresLoop: true,
    async run({ db, n, measure }) {
      const numbers = await db.store<number, number>('numbers')
      let [stored, refused] = [0, 0]
      // Counting keeps no promise alive, so the memory is the database's.
      const putAll = (finish: () => void, fail: (error: unknown) => void): void => {
        const onStored = (): unknown => ++stored + refused === n && finish()
        const onError = (error: CairnError): unknown =>
          error.code === 'OVERLOADED' ? stored + ++refused === n && finish() : fail(error)
        for (let id = 0; id < n; id++) numbers.put(id, id).then(onStored, onError)
      }
      await measure(() => new Promise<void>(putAll))
      assert.equal(await numbers.count(), stored)
      return `${refused.toLocaleString('en-US')} OVERLOADED`
    },
  },
}
