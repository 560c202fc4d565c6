import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { type City, type Dataset, type Entry, keyOf, sortValueOf } from '../dataset.js'
import { shuffled, uniform, zipf } from '../random.js'
import type { Connection } from '../stores/adapter.js'
import { settle, type Subject } from '../subject.js'

const RANGE_ROWS = 20
const FRESH_MS = 2000
/** Enough to fill a default cache of records. */
const WARM_UP_GETS = 400_000
export const WARM_UP_SHARE = 0.2

/** One slice of a row. Only `run` is timed: keys are made before it, and answers checked after. */
export interface Slice<Answer> {
  operations: number
  run(): Answer | Promise<Answer>
  check(answer: Answer): void
}

/** Operations a second, with no warm-up. */
export function timeSlices<Answer>(seconds: number, nextSlice: () => Slice<Answer>): Promise<number> {
  return timeSlicesUntil((elapsed) => elapsed >= seconds * 1000, nextSlice)
}

/** Runs one slice at least. `isOver` is given the milliseconds that have been timed. */
export async function timeSlicesUntil<Answer>(
  isOver: (elapsed: number) => boolean,
  nextSlice: () => Slice<Answer>,
): Promise<number> {
  let operations = 0
  let elapsed = 0
  do {
    const slice = nextSlice()
    const start = performance.now()
    const answer = await slice.run()
    // Stores leave work to the event loop, such as ending a snapshot. It counts.
    await nextTurn()
    elapsed += performance.now() - start
    operations += slice.operations
    slice.check(answer)
  } while (!isOver(elapsed))
  return (operations / elapsed) * 1000
}

export async function rate<Answer>(seconds: number, nextSlice: () => Slice<Answer>): Promise<number> {
  await timeSlices(seconds * WARM_UP_SHARE, nextSlice)
  await settle()
  return timeSlices(seconds, nextSlice)
}

export function draw(count: number, nextId: () => number): number[] {
  const ids: number[] = []
  while (ids.length < count) ids.push(nextId())
  return ids
}

/** Gets one key after another. A store that answers at once is not made to wait. */
export async function getEach(store: Connection, keys: string[]): Promise<(City | undefined)[]> {
  const values: (City | undefined)[] = []
  for (const key of keys) {
    const value = store.get(key)
    values.push(value instanceof Promise ? await value : value)
  }
  return values
}

export function sliceOfGets(
  store: Connection,
  data: Dataset,
  nextId: () => number,
): Slice<(City | undefined)[]> {
  const ids = draw(data.batchSize, nextId)
  const keys = ids.map(keyOf)
  return {
    operations: keys.length,
    run: () => getEach(store, keys),
    check: (values) => ids.forEach((id, at) => data.check(id, values[at])),
  }
}

export async function gets(subject: Subject, nextId: () => number): Promise<number> {
  const store = await subject.connect()
  return rate(subject.seconds, () => sliceOfGets(store, subject.data, nextId))
}

/** Follows the load at once, so the store may still be moving what it was given. */
export async function freshGets(subject: Subject): Promise<number> {
  const end = performance.now() + FRESH_MS
  const store = await subject.connect()
  const nextId = uniform(subject.data.size, 23)
  return timeSlicesUntil(
    () => performance.now() >= end,
    () => sliceOfGets(store, subject.data, nextId),
  )
}

const warmed = new WeakSet<Connection>()

/** Scans a store that was just opened, and then times one get each of `count` records. */
export async function firstGets(subject: Subject, count = subject.data.size): Promise<number> {
  const store = await subject.connect()
  const { batchSize, size } = subject.data
  warmed.add(store)
  await scanAll(subject)
  await settle()
  // Low ids are the popular ones, so their own order would fill a cache with just the right records.
  const order = shuffled(size, 12).subarray(0, count)
  let elapsed = 0
  for (let first = 0; first < count; first += batchSize) {
    const ids = [...order.subarray(first, first + batchSize)]
    const keys = ids.map(keyOf)
    const start = performance.now()
    const values = await getEach(store, keys)
    await nextTurn()
    elapsed += performance.now() - start
    ids.forEach((id, at) => subject.data.check(id, values[at]))
  }
  return (order.length / elapsed) * 1000
}

/** Brings the store's pages into memory and fills its caches, once for each time that it is opened. */
export async function connectWarm(subject: Subject, count = WARM_UP_GETS): Promise<Connection> {
  await subject.indexed?.close()
  const store = await subject.connect()
  if (warmed.has(store)) return store
  await firstGets(subject, count)
  await settle()
  return store
}

export function uniformGets(subject: Subject): Promise<number> {
  return gets(subject, uniform(subject.data.size, 1))
}

export function skewedGets(subject: Subject): Promise<number> {
  return gets(subject, zipf(subject.data.size, 2))
}

/** Calls `read` for each input in turn. A store that answers at once is not made to wait. */
export async function inTurn<Input, Answer>(
  inputs: Input[],
  read: (input: Input) => Answer[] | Promise<Answer[]>,
): Promise<Answer[][]> {
  const answers: Answer[][] = []
  for (const input of inputs) {
    const answer = read(input)
    answers.push(Array.isArray(answer) ? answer : await answer)
  }
  return answers
}

export async function manyGets(subject: Subject): Promise<number> {
  const store = await subject.connect()
  const nextId = uniform(subject.data.size, 4)
  return rate<(City | undefined)[][]>(subject.seconds, () => {
    const calls = Array.from({ length: 10 }, () => draw(100, nextId))
    const keys = calls.map((ids) => ids.map(keyOf))
    return {
      operations: calls.length,
      run: () => inTurn(keys, (batch) => store.getMany(batch)),
      check: (answers) =>
        calls.forEach((ids, call) => ids.forEach((id, at) => subject.data.check(id, answers[call][at]))),
    }
  })
}

export async function ranges(subject: Subject): Promise<number | undefined> {
  const { data } = subject
  const { range } = await subject.connect()
  if (!range) return undefined
  const nextId = uniform(data.size, 5)

  function checkRange(firstId: number, entries: Entry[]): void {
    const rank = data.rankOf(firstId)
    assert.equal(entries.length, Math.min(RANGE_ROWS, data.size - rank), 'a range has the wrong length')
    entries.forEach(([key, value], at) => {
      assert.equal(sortValueOf(value.id), data.order[rank + at], 'a range holds the wrong record')
      assert.equal(key, keyOf(value.id))
      data.check(value.id, value)
    })
  }

  return rate<Entry[][]>(subject.seconds, () => {
    const ids = draw(50, nextId)
    const keys = ids.map(keyOf)
    return {
      operations: keys.length,
      run: () => inTurn(keys, (key) => range(key, RANGE_ROWS)),
      check: (answers) => ids.forEach((id, at) => checkRange(id, answers[at])),
    }
  })
}

/** Reads the whole store. The checks run inside the scan, so only some records are checked in full. */
export async function scanAll(subject: Subject): Promise<void> {
  const { data } = subject
  const store = await subject.connect()
  const { order } = data
  let seen = 0
  await store.scan((key, value) => {
    if (sortValueOf(value.id) !== order[seen]) throw new Error(`${key} is not row ${seen} of a scan`)
    if (seen++ % 256 === 0) {
      assert.equal(key, keyOf(value.id))
      data.check(value.id, value)
    }
  })
  assert.equal(seen, data.size, 'a scan ended early')
}

export async function fullScans(subject: Subject, seconds = subject.seconds): Promise<number> {
  const start = performance.now()
  let records = 0
  do {
    await scanAll(subject)
    records += subject.data.size
  } while (performance.now() - start < seconds * 1000)
  return (records / (performance.now() - start)) * 1000
}
