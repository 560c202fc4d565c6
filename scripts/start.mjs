import { main, run } from './lib/process.mjs'
import { build } from './lib/targets.mjs'

await main(async () => {
  await build()
  return run([process.execPath, '--import', '@oxc-node/core/register', 'examples/cities/main.mts'])
})
