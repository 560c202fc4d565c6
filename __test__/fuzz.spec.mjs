// Feeds spoiled bytes to the addon, and to the readers on this side of it.
import { PassThrough } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import test from 'ava'
import { decodeKey, encodeKey, restore } from 'cairnkv'
import { splitFrames } from '../dist/src/db/backup/frames.js'
import { readChanges } from '../dist/src/db/changes/decode.js'
import { mutate, randomFrom, SEED, SOAK } from './fixtures/damage-random.mjs'
import { runWatched } from './fixtures/damage-watch.mjs'
import { stores } from './formats/contents.mjs'
import { inMode, openForTest } from './support/modes.mjs'

const scaled = (brief) => (SOAK ? 100 * brief : brief)
const at = (input) => `SEED=${SEED}, with ${input.toString('hex', 0, 200)}`

inMode(
  'memory',
  'spoiled requests neither crash nor hang the addon, and the database verifies',
  async (t) => {
    const { death, reports } = await runWatched(t, 'fuzz-requests', { seed: SEED, rounds: scaled(25) })
    t.log(`SEED=${SEED}`, JSON.stringify(reports.at(-1)))
    t.is(death, undefined)
    t.deepEqual(reports.filter(({ fault }) => fault).slice(0, 5), [])
    const { refused, spoiled } = reports.at(-1)
    t.true(spoiled > 0 && refused > 0)
  },
)

test('spoiled bytes are INVALID_KEY or the one encoding of a key', (t) => {
  const random = randomFrom(SEED, 'keys')
  // No key is written as -0, and no slip is likely to make it.
  const negativeZero = Buffer.from('217fffffffffffffff', 'hex')
  const samples = [...stores.keys.entries.map(([key]) => encodeKey(key)), negativeZero]
  let accepted = 0
  for (let run = 0; run < scaled(5000); run++) {
    const input = mutate(random, Buffer.concat([random.pick(samples), random.pick(samples)]))
    let key
    try {
      key = decodeKey(input)
    } catch (error) {
      if (error.code !== 'INVALID_KEY') t.fail(`${error.stack} ${at(input)}`)
      continue
    }
    accepted++
    if (!input.equals(encodeKey(key))) t.fail(`another encoding was accepted: ${at(input)}`)
  }
  t.true(accepted > 0 && accepted < scaled(5000))
})

/** The inverse of `readChanges`, less the fields that it passes over. */
function writeChange({ position, op, definition: { kind, name, codec }, key, records }) {
  const word = (number) => Buffer.from(Uint32Array.of(number).buffer)
  const sized = (bytes) => Buffer.concat([word(Buffer.byteLength(bytes)), Buffer.from(bytes)])
  const body = Buffer.concat([
    Buffer.alloc(14),
    sized(key),
    Buffer.of(OPS.indexOf(op), KINDS.indexOf(kind)),
    sized(name),
    sized(codec),
    ...records.flatMap(({ bytes, dictionary, expiresAt }) => [
      sized(bytes),
      word(dictionary),
      Buffer.from(Float64Array.of(1, expiresAt).buffer),
    ]),
  ])
  return Buffer.concat([Buffer.from(position, 'hex'), sized(body)])
}

/** Whether the lengths that the changes declare lead to the end of `batch`. */
function addsUp(batch) {
  let end = 0
  while (end + 16 <= batch.length) end += 16 + batch.readUInt32LE(end + 12)
  return end === batch.length
}

const VALUES_OF = { insert: 1, update: 2, delete: 1, expire: 1, clear: 0, drop: 0, rename: 0, unalias: 0 }
const OPS = Object.keys(VALUES_OF)
const KINDS = ['store', 'counters', 'relation']

test('a spoiled batch of changes is CORRUPTED or gives well-formed changes', (t) => {
  const random = randomFrom(SEED, 'changes')
  const { below, bytes, pick } = random
  const anyChange = () => {
    const [op, version] = [pick(OPS), 1 + below(1000)]
    const record = () => ({
      bytes: bytes(below(9)),
      dictionary: below(3),
      storeVersion: 1,
      expiresAt: below(2) * 1e12,
    })
    return {
      position: `${version.toString(16).padStart(16, '0')}00000000`,
      version,
      op,
      definition: { kind: pick(KINDS), name: 'naïve', codec: 'json' },
      aliases: [],
      key: bytes(VALUES_OF[op] && 1 + below(8)),
      records: Array.from({ length: VALUES_OF[op] }, record),
    }
  }
  let refused = 0
  for (let run = 0; run < scaled(100); run++) {
    const changes = [anyChange(), anyChange()]
    const batch = Buffer.concat(changes.map(writeChange))
    t.deepEqual([...readChanges(batch)], changes, at(batch))
    for (let slip = 0; slip < 30; slip++) {
      const input = mutate(random, batch)
      try {
        for (const { op, definition, records } of readChanges(input))
          if (records.length !== VALUES_OF[op] || !KINDS.includes(definition.kind))
            throw new Error('a malformed change was accepted')
        if (!addsUp(input)) throw new Error('a wrong length was accepted')
      } catch (error) {
        refused++
        if (error.code !== 'CORRUPTED') return t.fail(`${error.stack} ${at(input)}`)
      }
    }
  }
  t.true(refused > 0)
})

const NOTES = [1, 2, 3].map((size) => [size, { size }])
const notesOf = async (db) => (await db.store('notes')).entries().toArray()

async function smallDump(t) {
  const db = await openForTest(t, { engine: 'memory' })
  const notes = await db.store('notes', { indexes: { size: 'size' } })
  await notes.putMany(NOTES)
  const stream = new PassThrough()
  const bytes = buffer(stream)
  await db.dump(stream)
  stream.end()
  return bytes
}

function* inChunks({ below }, bytes) {
  const most = 1 << below(10)
  for (let start = 0; start < bytes.length;) yield bytes.subarray(start, (start += below(most + 1)))
}

inMode('memory', 'a spoiled dump is CORRUPTED, or split into whole frames that lose no byte', async (t) => {
  const [random, dump] = [randomFrom(SEED, 'frames'), await smallDump(t)]
  for (let run = 0; run < scaled(300); run++) {
    const input = run % 10 === 0 ? dump : mutate(random, dump)
    const frames = []
    try {
      for await (const frame of splitFrames(inChunks(random, input))) frames.push(Buffer.from(frame))
    } catch (error) {
      t.true(error.code === 'CORRUPTED' && input !== dump, `${error.stack} ${at(input)}`)
      continue
    }
    const areWhole = frames.every((frame) => frame.length === frame.readUInt32LE() + 12)
    t.true(areWhole && Buffer.concat(frames).equals(input), at(input))
  }
})

inMode('memory', 'a dump restores only if no byte of it has changed', async (t) => {
  const [random, dump] = [randomFrom(SEED, 'dumps'), await smallDump(t)]
  for (let run = 0; run < scaled(100); run++) {
    const input = run === 0 ? dump : mutate(random, dump)
    const outcome = await restore(inChunks(random, input), { engine: 'memory' }).then(
      (db) => notesOf(db).finally(() => db.close()),
      (error) => error.code,
    )
    t.deepEqual(outcome, input.equals(dump) ? NOTES : 'CORRUPTED', at(input))
  }
})
