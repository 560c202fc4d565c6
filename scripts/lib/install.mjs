import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { withLock } from './lock.mjs'
import { npm, readJson, root, step } from './process.mjs'

export const benchDirectory = join(root, 'bench')

/** @param {string} directory */
function matchesLockfile(directory) {
  // npm writes this file last, so an interrupted first install lacks it.
  if (!existsSync(join(directory, 'node_modules', '.package-lock.json'))) return false
  const { packages } = readJson(join(directory, 'package-lock.json'))
  return Object.entries(packages).every(([path, locked]) => {
    if (path === '') return true
    const manifest = join(directory, path, 'package.json')
    return existsSync(manifest) ? readJson(manifest).version === locked.version : Boolean(locked.optional)
  })
}

/**
 * @param {string} title
 * @param {string} directory
 * @param {string[]} flags
 */
async function installIn(title, directory, flags) {
  if (matchesLockfile(directory)) return
  await withLock('install', async () => {
    if (matchesLockfile(directory)) return
    // `npm ci` would first empty node_modules, under whatever is running from it.
    const verb = existsSync(join(directory, 'node_modules')) ? ['install', '--no-save'] : ['ci']
    const always = ['--include=dev', '--include=optional', '--no-audit', '--no-fund', '--loglevel=error']
    await step(title, [...npm(), ...verb, ...always, ...flags], directory)
  })
}

export function install() {
  return installIn('Installing dependencies', root, [])
}

/** Enough to type-check the benchmark. SQLite is compiled only when it is about to run. */
export function installBench() {
  return installIn("Installing the benchmark's dependencies", benchDirectory, ['--ignore-scripts'])
}

/** The three versions of Node would each claim `node` in .bin, so the tests start every tool by its path. */
export function installPackaging() {
  const flags = ['--ignore-scripts', '--no-bin-links']
  return installIn("Installing the package tests' tools", join(root, 'packaging'), flags)
}
