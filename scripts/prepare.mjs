// npm runs this before it packs the package, as it does to install from git, and also after installing
// a clone's own dependencies. That last case needs no build, and must stay quick.
import { relative } from 'node:path'
import { main, root } from './lib/process.mjs'
import { build } from './lib/targets.mjs'

const { npm_command: command = '', INIT_CWD: startedIn = root } = process.env
const isInstallInClone = !['pack', 'publish'].includes(command) && !isOutside(startedIn)
// npm sets this while it installs the dependencies of a clone that it made for a git URL.
const isGitInstall = process.env._PACOTE_NO_PREPARE_ !== undefined

/** @param {string} path */
function isOutside(path) {
  const way = relative(root, path)
  return way.startsWith('..') || way === path
}

await main(async () => {
  // The build may install dependencies, which runs this script again.
  if (process.env.CAIRNKV_PREPARING || (isInstallInClone && !isGitInstall)) return
  process.env.CAIRNKV_PREPARING = '1'
  await build()
})
