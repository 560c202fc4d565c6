// Builds whatever is missing or stale, then runs the example with this command's arguments.
import { main, run } from '../../scripts/lib/process.mjs'
import { build, buildExamples } from '../../scripts/lib/targets.mjs'

await main(async () => {
  await build()
  await buildExamples()
  return run([process.execPath, 'examples/dist/server/main.mjs', ...process.argv.slice(2)])
})
