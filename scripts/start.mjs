import { main, run } from './lib/process.mjs'
import { build, buildExamples } from './lib/targets.mjs'

await main(async () => {
  await build()
  await buildExamples()
  return run([process.execPath, 'examples/dist/cities/main.mjs'])
})
