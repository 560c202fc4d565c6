// Harms every file of a closed database, and reads the copies in a child so that a crash or a hang shows as one.
import { join } from 'node:path'
import { createOriginal } from './fixtures/damage-data.mjs'
import { SEED, SOAK } from './fixtures/damage-random.mjs'
import { runWatched } from './fixtures/damage-watch.mjs'
import { inMode, temporaryDirectory } from './support/modes.mjs'

// The children inherit it, and would print the panics that they catch.
delete process.env.RUST_BACKTRACE

const modes = { btree: {}, multiProcess: { multiProcess: true }, lsm: { engine: 'lsm' } }
const COPIES = SOAK ? 1500 : 40

function faultsOf({ file, findings, verified }) {
  return findings.filter((finding) => {
    // A marker may now name a later format or an engine that this release lacks.
    if (finding === 'open: UNSUPPORTED_FORMAT') return file !== 'cairnkv.json'
    // Whatever failed a read, verify must find.
    return !finding.endsWith(': CORRUPTED') || verified === true
  })
}

async function readDamagedCopies(t, mode, aim) {
  const directory = temporaryDirectory(t)
  const [original, copy] = [join(directory, 'original'), join(directory, 'copy')]
  await createOriginal({ path: original, ...modes[mode] })
  const copies = []
  const input = { original, copy, seed: SEED, aim, copies: COPIES }
  const { death, reports, stderr } = await runWatched(t, 'damage-reader', input)
  for (const report of reports) copies[report.number] = { ...copies[report.number], ...report }
  if (death) throw new Error(`SEED=${SEED}: at ${JSON.stringify(copies.at(-1))} the reader ${death}`)
  t.is(stderr, '', 'a panic that is caught prints nothing')
  const faulty = copies.filter((each) => faultsOf(each).length > 0)
  t.deepEqual(faulty, [], `SEED=${SEED}`)

  const count = (holds) => copies.filter(holds).length
  const having = (pattern) => count(({ findings }) => findings.some((finding) => pattern.test(finding)))
  const tally = {
    copies: copies.length,
    refusedByOpen: having(/^open/),
    foundByVerify: count(({ verified }) => verified === false),
    peakMiB: Math.max(...copies.map(({ peakMiB }) => peakMiB)),
  }
  t.log(`SEED=${SEED}`, JSON.stringify(tally))
  t.true(tally.refusedByOpen + tally.foundByVerify > 0, 'the damage did some harm')
}

for (const mode of Object.keys(modes)) {
  inMode(
    mode,
    'damage to any file never gives a damaged value, and verify finds what changes an answer',
    (t) => readDamagedCopies(t, mode, 'anywhere'),
  )
  if (mode === 'lsm') continue
  inMode(mode, 'damage to the header and the pointers of the tree is CORRUPTED or found by verify', (t) =>
    readDamagedCopies(t, mode, 'steering'),
  )
  inMode(mode, 'a zeroed sector of the tree never hides a record', (t) =>
    readDamagedCopies(t, mode, 'sectors'),
  )
}
