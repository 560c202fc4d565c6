import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { benchDirectory } from './lib/install.mjs'
import { withLock } from './lib/lock.mjs'
import { main, npm, run, step, works } from './lib/process.mjs'
import { build, buildBench } from './lib/targets.mjs'

function needsSqlite() {
  const { values } = parseArgs({ options: { stores: { type: 'string' } }, strict: false })
  if (values.help) return false
  return typeof values.stores !== 'string' || values.stores.split(',').includes('better-sqlite3')
}

/** The other peers ship their binaries. This one is fetched or compiled, for one version of Node. */
function buildSqlite() {
  return withLock('sqlite', async () => {
    const probe = "new (require('better-sqlite3'))(':memory:').close()"
    if (works([process.execPath, '--input-type=commonjs', '-e', probe], benchDirectory)) return
    const title = 'Building better-sqlite3 (this can take minutes, and a C++ compiler)'
    await step(title, [...npm(), 'rebuild', 'better-sqlite3'], benchDirectory)
  })
}

await main(async () => {
  await build()
  await buildBench()
  if (needsSqlite()) await buildSqlite()
  return run([process.execPath, join(benchDirectory, 'dist', 'main.js'), ...process.argv.slice(2)])
})
