// Each step runs in a process of its own. CAIRNKV_TEST_RECORDS sets the size.
import { createWriteStream } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { open } from 'cairnkv'
import { limits } from '../support/checks.mjs'
import { measure, MIB } from '../support/memory.mjs'
import { assertSound, eachEngine, temporaryDirectory } from '../support/modes.mjs'

const RECORDS = Number(process.env.CAIRNKV_TEST_RECORDS ?? 10_000_000)
const CACHE_MIB = 256
/** The cache, and as much again and a half for Node, the memtables and the allocator's slack. */
const MOST_MIB = 2.5 * CACHE_MIB
const BLOBS_IN_2_GIB = 32_768
const TIMEOUT_MS = 3_600_000

const cache = { maxBytes: CACHE_MIB * MIB }
const onDisk = { needs: ['onDisk'], options: { cache } }

async function run(t, input, mostMib) {
  t.timeout(TIMEOUT_MS)
  const { result, peakMib, seconds } = (await measure(t, 'bulk', input)).at(-1)
  t.log(`${input.work} of ${input.count}: ${JSON.stringify({ result, peakMib, seconds })}`)
  t.true(peakMib <= mostMib, `${input.work} peaked at ${peakMib} MiB`)
  return result
}

eachEngine(
  `${RECORDS} records load, scan, index and back up within ${MOST_MIB} MiB`,
  async (t, db, { target }) => {
    await db.close()
    const path = join(temporaryDirectory(t), 'copy')
    for (const work of ['load', 'scan', 'index']) {
      t.is(await run(t, { target, work, count: RECORDS }, MOST_MIB), RECORDS)
    }
    await run(t, { target, work: 'backup', count: RECORDS, path }, MOST_MIB)
    const copy = await open({ path, cache })
    t.teardown(() => copy.close())
    t.is(await (await copy.store('people')).by('city').count(), RECORDS)
    await assertSound(copy)
  },
  onDisk,
)

function* csvOf(count) {
  yield 'id,name,city\n'
  for (let from = 0; from < count; from += 1000) {
    let text = ''
    for (let n = from; n < Math.min(count, from + 1000); n++) {
      text += `k${Math.imul(n, 0x9e3779b1) >>> 0},person ${n},${n % 1000}\n`
    }
    yield text
  }
}

eachEngine(
  `the command imports ${RECORDS} records within ${MOST_MIB} MiB`,
  async (t, db, mode) => {
    await db.close()
    const path = join(temporaryDirectory(t), 'people.csv')
    await pipeline(csvOf(RECORDS), createWriteStream(path))
    t.is(await run(t, { target: mode.target, work: 'import', count: RECORDS, path }, MOST_MIB), 0)
    const people = await (await mode.reopen()).store('people')
    t.is(await people.count(), RECORDS)
    t.deepEqual(await people.get('k0'), { id: 'k0', name: 'person 0', city: 0 })
  },
  onDisk,
)

eachEngine(
  'a database grows from nothing to 2 GiB with no size to set',
  async (t, db, mode) => {
    await db.close()
    // The default cache may take 2 GiB, so the peak says nothing here.
    t.is(await run(t, { target: mode.target, work: 'grow', count: BLOBS_IN_2_GIB }, Infinity), BLOBS_IN_2_GIB)
    const reopened = await mode.reopen()
    t.true((await reopened.stats()).sizeOnDisk >= 2048 * MIB)
    let next = 0
    for await (const [key, blob] of (await reopened.store('blobs', { codec: 'bytes' })).entries()) {
      if (key === next && Buffer.from(blob).readUInt32LE() === key) next++
    }
    t.is(next, BLOBS_IN_2_GIB)
  },
  { needs: ['onDisk'] },
)

eachEngine(
  'of 2 GiB of unawaited puts the excess is OVERLOADED, and memory stays bounded',
  async (t, db, { target }) => {
    await db.close()
    const capMib = limits.pendingBytes / MIB
    const input = { target, work: 'flood', count: BLOBS_IN_2_GIB }
    const { accepted, overloaded } = await run(t, input, capMib + MOST_MIB)
    t.is(accepted + overloaded, BLOBS_IN_2_GIB)
    // The writer drains the queue meanwhile, so only the least that must be accepted is certain.
    t.true(accepted >= 0.95 * (limits.pendingBytes >> 16) && overloaded > 0, `${accepted} were accepted`)
  },
  onDisk,
)
