import assert from 'node:assert/strict'
import { type City, type Entry, keyOf } from '../dataset.js'
import { shuffled, uniform } from '../random.js'
import { readSpecifications } from '../specifications.js'
import type { Subject } from '../subject.js'
import { inTurns } from './compare.js'
import { size } from './footprint.js'
import { draw, getEach, timeSlices } from './reads.js'

const BATCH = 100

type Figures = Partial<Record<'size' | 'gets' | 'compressedSize' | 'compressedGets', number>>

/** Gives the size in MiB. */
async function loadDocuments(subject: Subject, texts: string[]): Promise<number> {
  const store = await subject.connect()
  // In the source's order, a dictionary would be trained on a few services alone.
  const order = [...shuffled(texts.length, 24)]
  for (let first = 0; first < order.length; first += BATCH) {
    // The adapters name their values `City`, but only transfers and indexes look inside one.
    await store.putMany(
      order.slice(first, first + BATCH).map((id): Entry => [keyOf(id), JSON.parse(texts[id])]),
    )
  }
  // This little data fits LevelDB's write buffer, and most of it comes before our dictionary is trained.
  await subject.close()
  await subject.adapter.compact?.(subject.directory)
  const result = await size(subject)
  const found = await getEach(await subject.connect(), order.map(keyOf))
  order.forEach((id, at) => check(texts[id], found[at]))
  return result
}

function check(text: string, actual: City | undefined): void {
  assert.equal(JSON.stringify(actual), text, 'a get gave the wrong document')
}

/** Sizes and uniform gets. A peer has one set-up, so its compressed size is its size. */
export async function jsonDocuments(subject: Subject): Promise<Figures> {
  const { adapter, data, seconds } = subject
  // A server compresses large values by its own rules.
  if (adapter.server) return {}
  await subject.close()
  const texts = readSpecifications()
  const nextId = uniform(texts.length, 25)

  const getsFrom = (side: Subject) => async (time: number) => {
    const store = await side.connect()
    return timeSlices<(City | undefined)[]>(time, () => {
      const ids = draw(BATCH, nextId)
      const keys = ids.map(keyOf)
      return {
        operations: keys.length,
        run: () => getEach(store, keys),
        check: (values) => ids.forEach((id, at) => check(texts[id], values[at])),
      }
    })
  }

  const plain = subject.sibling('json', data)
  const compressed =
    adapter.openCompressed &&
    subject.sibling('json_compressed', data, { ...adapter, open: adapter.openCompressed })
  const sides = compressed ? [plain, compressed] : [plain]
  const sizes: number[] = []
  for (const side of sides) sizes.push(await loadDocuments(side, texts))
  const [gets, compressedGets] = await inTurns(seconds, sides.map(getsFrom))
  for (const side of sides) await side.finish()
  return {
    size: sizes[0],
    gets,
    compressedSize: sizes.at(-1),
    compressedGets: compressed && compressedGets / gets,
  }
}
