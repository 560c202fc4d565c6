// `npm run build` brings the package up to date; `npm run build -- dist` or `-- addon` only that part.
// `-- sqlite` builds better-sqlite3, which the mirror tests and the live example use.
import { install } from './lib/install.mjs'
import { main, ScriptError } from './lib/process.mjs'
import { buildSqlite } from './lib/sqlite.mjs'
import { build, buildAddon, buildDist } from './lib/targets.mjs'

const parts = new Map([
  ['dist', buildDist],
  ['addon', buildAddon],
  ['sqlite', buildSqlite],
])

await main(async () => {
  const names = process.argv.slice(2)
  if (names.length === 0) return build()
  for (const name of names) {
    const buildPart = parts.get(name)
    if (!buildPart)
      throw new ScriptError(`There is no part "${name}" to build; name dist, addon, sqlite or nothing.`)
    await install()
    await buildPart()
  }
})
