// These rows have a database of their own, so that no other row pays for its indexes.
import assert from 'node:assert/strict'
import { type Dataset, type Entry, keyOf, sortValueOf } from '../dataset.js'
import { uniform } from '../random.js'
import type { Indexes } from '../stores/adapter.js'
import { settle, type Subject } from '../subject.js'
import { draw, inTurn, rate, scanAll } from './reads.js'
import { load, puts, WRITERS } from './writes.js'

const MOST_RECORDS = 200_000
const LOOKUP_ROWS = 20

/** Loads the second database the first time. Gives nothing for a store that has no indexes. */
async function withIndexes(subject: Subject): Promise<{ indexed: Subject; indexes: Indexes } | undefined> {
  const { adapter, data } = subject
  if (!adapter.openIndexed) return undefined
  if (!subject.indexed) {
    await subject.close()
    const records = data.fresh(Math.min(data.size, MOST_RECORDS))
    subject.indexed = subject.sibling('indexed', records, { ...adapter, open: adapter.openIndexed })
    await load(subject.indexed)
    await subject.indexed.close()
    await scanAll(subject.indexed)
    await settle()
  }
  const { indexes } = await subject.indexed.connect()
  assert.ok(indexes, 'openIndexed gave a connection without indexes')
  return { indexed: subject.indexed, indexes }
}

/** Every id, in the order of the population index. */
function byPopulation({ size, population }: Dataset): Uint32Array {
  return new Uint32Array(size)
    .map((_, id) => id)
    .sort((a, b) => population[a] - population[b] || sortValueOf(a) - sortValueOf(b))
}

function checkRows(data: Dataset, ids: Uint32Array, entries: Entry[]): void {
  assert.equal(entries.length, ids.length, 'an index lookup has the wrong length')
  entries.forEach(([key, value], at) => {
    assert.equal(key, keyOf(ids[at]), 'an index lookup holds the wrong record')
    data.check(ids[at], value)
  })
}

/** Reads both indexes in full, which exposes an entry that is missing or was left behind. */
async function checkIndexes(data: Dataset, indexes: Indexes): Promise<void> {
  checkRows(data, byPopulation(data), await indexes.fromPopulation(0, data.size + 1))
  const counts = new Map<string, number>()
  for (let id = 0; id < data.size; id++) {
    const { country } = data.record(id)
    counts.set(country, (counts.get(country) ?? 0) + 1)
  }
  for (const [country, count] of counts) {
    assert.equal(await indexes.countIn(country), count, `the index has the wrong count for ${country}`)
  }
}

export async function indexLookups(subject: Subject): Promise<number | undefined> {
  const opened = await withIndexes(subject)
  if (!opened) return undefined
  const { indexes } = opened
  const { data } = opened.indexed
  const order = byPopulation(data)
  const populationAt = (rank: number): number => data.population[order[rank]]
  // Each distinct population is as likely as any other, or the commonest few would be most of the lookups.
  const starts = [...order.keys()].filter(
    (rank) => rank === 0 || populationAt(rank - 1) !== populationAt(rank),
  )
  const nextStart = uniform(starts.length, 12)
  await checkIndexes(data, indexes)

  return rate<Entry[][]>(subject.seconds, () => {
    const ranks = draw(50, () => starts[nextStart()])
    const populations = ranks.map(populationAt)
    return {
      operations: ranks.length,
      run: () => inTurn(populations, (least) => indexes.fromPopulation(least, LOOKUP_ROWS)),
      check: (answers) =>
        ranks.forEach((rank, at) => checkRows(data, order.subarray(rank, rank + LOOKUP_ROWS), answers[at])),
    }
  })
}

export async function indexedPuts(subject: Subject): Promise<number | undefined> {
  const opened = await withIndexes(subject)
  if (!opened) return undefined
  const throughput = await puts(opened.indexed, WRITERS)
  await checkIndexes(opened.indexed.data, opened.indexes)
  return throughput.rate
}
