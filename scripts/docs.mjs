// Writes the API reference, then checks the pages. With `--check` it writes nothing, and a stale reference fails.
import { install } from './lib/install.mjs'
import { main, ScriptError } from './lib/process.mjs'
import { buildDist } from './lib/targets.mjs'

await main(async () => {
  const flags = process.argv.slice(2)
  if (flags.some((flag) => flag !== '--check')) throw new ScriptError('npm run docs takes only --check.')
  await install()
  await buildDist()
  // These load TypeScript and Prettier, which a fresh clone has only now.
  const { checkDocs } = await import('./docs/check.mjs')
  const problems = await checkDocs({ writeReference: flags.length === 0 })
  if (problems.length > 0) throw new ScriptError(problems.join('\n'))
})
