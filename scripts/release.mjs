// Publishes every package of a release: `node scripts/release.mjs <tag> <folder of binaries>`.
import { existsSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { install } from './lib/install.mjs'
import { main, npm, readJson, root, ScriptError, step, works } from './lib/process.mjs'
import { binaryName, platforms, stageRelease } from './lib/release.mjs'
import { buildDist } from './lib/targets.mjs'

await main(async () => {
  const [tag, binaries] = process.argv.slice(2)
  if (!binaries) throw new ScriptError('Name the git tag, then the folder that holds the binaries.')
  const { version } = readJson(join(root, 'package.json'))
  if (tag !== `v${version}`)
    throw new ScriptError(`The tag is ${tag}, but package.json calls for v${version}.`)
  const missing = platforms.map(binaryName).filter((name) => !existsSync(join(binaries, name)))
  if (missing.length > 0) {
    throw new ScriptError(`${binaries} lacks ${missing.join(', ')}; a release needs every platform.`)
  }

  await install()
  await buildDist()
  const output = join(root, 'target', 'npm', 'release')
  rmSync(output, { recursive: true, force: true })
  for (const folder of stageRelease(output, binaries)) {
    const id = `${readJson(join(folder, 'package.json')).name}@${version}`
    // A release that broke off is finished by running it again.
    if (works([...npm(), 'view', id, 'version'], folder)) continue
    const channel = version.includes('-') ? 'next' : 'latest'
    await step(`Publishing ${id}`, [...npm(), 'publish', '--access=public', `--tag=${channel}`], folder)
  }
})
