// Tests the package as people get it. `npm run test:package -- release` or `-- git` runs only that part.
import { join } from 'node:path'
import { installPackaging } from './lib/install.mjs'
import { main, run, ScriptError } from './lib/process.mjs'
import { build } from './lib/targets.mjs'

const parts = ['release', 'git']

await main(async () => {
  const names = process.argv.length > 2 ? process.argv.slice(2) : parts
  const unknown = names.find((name) => !parts.includes(name))
  if (unknown) throw new ScriptError(`There is no part "${unknown}" to test; name release, git or nothing.`)
  await build()
  await installPackaging()
  const files = names.map((name) => join('packaging', `${name}.test.mjs`))
  return run([process.execPath, '--test', '--test-reporter=spec', ...files])
})
