// Every suite with its harnesses at full length, and the tests that are too long for `npm test`.
import { main, ScriptError } from './lib/process.mjs'
import { runSuites } from './lib/suites.mjs'

const avaArguments = ['--config', 'scripts/lib/ava-soak.mjs']

await main(async () => {
  if (process.argv.length > 2) {
    throw new ScriptError(
      'npm run soak takes no arguments. For one file, set CAIRNKV_TEST_SOAK=1 and run: ' +
        `npm run build && npx ava ${avaArguments.join(' ')} <file>`,
    )
  }
  process.env.CAIRNKV_TEST_SOAK = '1'
  return runSuites(avaArguments)
})
