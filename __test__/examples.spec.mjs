// Runs the examples, the tutorial and the README's first program as a reader would. The server has a file of its own.
import { execFile } from 'node:child_process'
import { mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import test from 'ava'
import { open } from 'cairnkv'
import { readPage } from '../scripts/docs/markdown.mjs'
import { root } from '../scripts/lib/process.mjs'
import { buildExamples } from '../scripts/lib/targets.mjs'
import { inMode, temporaryDirectory } from './support/modes.mjs'

test.before(() => buildExamples())

/** Rejects unless the program exits with 0. */
function node(args, cwd) {
  const env = { ...process.env, FORCE_COLOR: '0', TMPDIR: cwd, TEMP: cwd }
  return promisify(execFile)(process.execPath, args, { cwd, env })
}

async function example(t, name, ...args) {
  const directory = temporaryDirectory(t)
  const { stdout } = await node([join(root, 'examples', 'dist', name, 'main.mjs'), ...args], directory)
  t.deepEqual(readdirSync(directory), [], 'it leaves no file behind')
  return stdout
}

function printsInOrder(t, output, lines) {
  const printed = output.split('\n').map((line) => line.trim())
  t.deepEqual(
    printed.filter((line) => lines.includes(line)),
    lines,
    output,
  )
}

/** A reader's project: cairnkv is installed, and `main.mjs` holds the code exactly as the page has it. */
function projectWith(t, code) {
  const project = temporaryDirectory(t)
  mkdirSync(join(project, 'node_modules'))
  symlinkSync(root, join(project, 'node_modules', 'cairnkv'), 'junction')
  writeFileSync(join(project, 'main.mjs'), code)
  return project
}

const blocksOf = (path, language) =>
  readPage(path)
    .blocks.filter(({ info }) => info === language)
    .map(({ code }) => code)

inMode('btree', 'the tutorial prints what its page says, also when it is run again', async (t) => {
  const page = 'docs/guides/tutorial.md'
  const project = projectWith(t, blocksOf(page, 'js').join('\n'))
  const expected = blocksOf(page, 'text').join('')
  t.not(expected, '')
  t.deepEqual(await node(['main.mjs'], project), { stdout: expected, stderr: '' })
  t.deepEqual(await node(['main.mjs'], project), { stdout: expected, stderr: '' })
})

inMode('btree', "the README's first program prints a record and commits its transaction", async (t) => {
  const project = projectWith(t, blocksOf('README.md', 'js')[0])

  t.is((await node(['main.mjs'], project)).stdout, "{ name: 'Ada', credit: 10 }\n")
  const db = await open(join(project, 'data'))
  t.teardown(() => db.close())
  t.deepEqual(await (await db.store('users')).get('ada'), { name: 'Ada', credit: 9 })
})

inMode('btree', 'the cities example finds its cities, and has them all after reopening', async (t) => {
  printsInOrder(t, await example(t, 'cities'), [
    'Paris: 2,138,551 people at 48.85341, 2.3488',
    'Atlantis: undefined',
    'The United States has 20 Springfields',
    'German cities of a million or more: Berlin, Hamburg, Munich',
    '98,986,499 people before, 98,986,499 after',
    'After 500 ms: undefined',
    'Verified 135,233 records and found 0 problems',
  ])
})

inMode('memory', 'the flights example finds the fewest hops, and refuses an unknown airport', async (t) => {
  printsInOrder(t, await example(t, 'flights'), [
    '3,376 airports and 5,366 routes flown in 2008',
    'The busiest was SFO (San Francisco, CA) to LAX (Los Angeles, CA): 13,788 flights',
    'Fewest hops from BRW (Barrow, AK) to EYW (Key West, FL): 3',
    'BRW (Barrow, AK) to ANC (Anchorage, AK), flights that year: 364',
  ])
  printsInOrder(t, await example(t, 'flights', 'SFO', 'JFK'), [
    'Fewest hops from SFO (San Francisco, CA) to JFK (New York, NY): 1',
  ])
  await t.throwsAsync(example(t, 'flights', 'SFO', 'NOWHERE'), { code: 1, message: /no airport "NOWHERE"/ })
})

inMode('btree', 'the live example undoes a refused batch, and both mirrors hold the rest', async (t) => {
  printsInOrder(t, await example(t, 'live'), [
    'place.room is now study',
    'free: 3 -> -1 (local)',
    'free: -1 -> 3 (undo)',
    'refused: the shelf is full',
    'free is 3, and the number of books is 1',
    '{"key":"maps","value":{"name":"maps","place":{"room":"study"},"free":3}}',
    "place_room: 'study',",
  ])
})
