import { main, ScriptError } from './lib/process.mjs'
import { runSuites } from './lib/suites.mjs'

await main(async () => {
  if (process.argv.length > 2) {
    throw new ScriptError('npm test takes no arguments. For one file: npm run build && npx ava <file>')
  }
  return runSuites()
})
