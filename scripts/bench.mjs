import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { benchDirectory } from './lib/install.mjs'
import { main, run } from './lib/process.mjs'
import { buildSqlite } from './lib/sqlite.mjs'
import { build, buildBench } from './lib/targets.mjs'

function needsSqlite() {
  const { values } = parseArgs({ options: { stores: { type: 'string' } }, strict: false })
  if (values.help) return false
  return typeof values.stores !== 'string' || values.stores.split(',').includes('better-sqlite3')
}

await main(async () => {
  await build()
  await buildBench()
  if (needsSqlite()) await buildSqlite(benchDirectory)
  return run([process.execPath, join(benchDirectory, 'dist', 'main.js'), ...process.argv.slice(2)])
})
