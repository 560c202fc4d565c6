import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import test from 'ava'
import { temporaryDirectory } from './support/modes.mjs'
import { startChild } from './support/programs.mjs'

// A lower count means that cases were left out. Raise these when a suite grows.
const LEVEL_ASSERTIONS = 5132
const KEYV_CASES = 42

async function passesLevelSuite(t, shared) {
  const { code, stderr, lines } = await startChild(t, 'level-suite', {
    directory: temporaryDirectory(t),
    shared,
  }).ended
  const failures = lines.flatMap((line, at) =>
    line.startsWith('not ok') ? [lines.slice(at - 1, at + 6).join('\n')] : [],
  )
  t.deepEqual(failures, [])
  t.is(code, 0, stderr)
  t.deepEqual(
    lines.filter((line) => /^# (tests|pass|fail) +\d+$/.test(line)),
    [`# tests ${LEVEL_ASSERTIONS}`, `# pass  ${LEVEL_ASSERTIONS}`],
  )
}

test("CairnLevel passes abstract-level's suite, in stores of one database", passesLevelSuite, true)
if (process.env.CAIRNKV_TEST_SOAK)
  test("CairnLevel passes abstract-level's suite, in directories of its own", passesLevelSuite, false)

test('KeyvCairn passes @keyv/test-suite, with its iterator cases', async (t) => {
  const vitest = join(dirname(createRequire(import.meta.url).resolve('vitest/package.json')), 'vitest.mjs')
  const report = join(temporaryDirectory(t), 'report.json')
  const flags = [
    '--no-cache',
    '--reporter=json',
    `--outputFile=${report}`,
    '--testTimeout=60000',
    '--hookTimeout=60000',
  ]
  const failure = await promisify(execFile)(process.execPath, [vitest, 'run', 'keyv-suite', ...flags], {
    cwd: fileURLToPath(new URL('fixtures', import.meta.url)),
  }).then(
    () => undefined,
    (error) => error,
  )
  const { testResults, numTotalTests, numPassedTests } = JSON.parse(readFileSync(report, 'utf8'))
  t.deepEqual(
    testResults.flatMap((file) => file.assertionResults).filter(({ status }) => status !== 'passed'),
    [],
  )
  t.is(failure, undefined)
  t.deepEqual([numTotalTests, numPassedTests], [KEYV_CASES, KEYV_CASES])
})
