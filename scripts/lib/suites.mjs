// Runs every suite, even after one fails, and ends with their combined counts.
import { avaCounts, cargoCounts } from './counts.mjs'
import { startPostgres } from './postgres.mjs'
import { requireRust, run, ScriptError, tool } from './process.mjs'
import { buildSqlite } from './sqlite.mjs'
import { build } from './targets.mjs'

const total = { passed: 0, failed: 0, skipped: 0 }

/**
 * @param {string} title
 * @param {import('./process.mjs').Command} command
 * @param {(output: string) => import('./counts.mjs').Counts} [count]
 */
async function suite(title, command, count) {
  console.log(`\n== ${title}`)
  let output = ''
  const code = await run(command, { onOutput: (text) => (output += text) })
  const { passed, failed, skipped } = count?.(output) ?? { passed: 0, failed: 0, skipped: 0 }
  const ranNothing = count !== undefined && passed + failed === 0
  if (code !== 0) console.log(`${title} failed with exit code ${code}.`)
  else if (ranNothing) console.log(`${title} reported no test, which counts as a failure.`)
  total.passed += passed
  total.failed += Math.max(failed, code !== 0 || ranNothing ? 1 : 0)
  total.skipped += skipped
}

/**
 * Builds, runs the suites against a server of their own, and resolves to the exit code.
 * @param {string[]} [avaArguments]
 */
export async function runSuites(avaArguments = []) {
  let postgres
  try {
    await build()
    await buildSqlite()
    requireRust()
    // Tests that crash a server start their own, so this one need not sync.
    postgres = await startPostgres({ settings: { fsync: 'off' } })
    process.env.CAIRNKV_TEST_POSTGRES = postgres.url
    await suite(
      'Rust tests',
      ['cargo', 'test', '--locked', '--workspace', '--all-features', '--no-fail-fast'],
      cargoCounts,
    )
    await suite('Type tests', [...tool('typescript', 'tsc'), '-p', '__test__/types', '--noEmit'])
    await suite('Node tests', [...tool('ava'), ...avaArguments], avaCounts)
  } catch (error) {
    console.error(error instanceof ScriptError ? error.message : error)
    total.failed += 1
  } finally {
    await postgres?.stop()
  }
  if (total.skipped > 0) console.log(`\nSkipped: ${total.skipped}`)
  console.log(`\n${total.passed} passed, ${total.failed} failed`)
  return total.failed === 0 ? 0 : 1
}
