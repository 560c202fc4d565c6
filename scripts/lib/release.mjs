// Lays out the packages of a release. The checkout's package.json cannot be published as it is: it has
// build scripts, and it cannot depend on binary packages of a version that the registry does not have yet.
import { cpSync, existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { readJson, root } from './process.mjs'

export const platforms = readdirSync(join(root, 'npm'))

/** @param {string} platform */
export const binaryName = (platform) => `cairnkv.${platform}.node`

/**
 * @param {string} folder
 * @param {object} manifest
 */
function startPackage(folder, manifest) {
  mkdirSync(folder, { recursive: true })
  writeFileSync(join(folder, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`)
  cpSync(join(root, 'LICENSE'), join(folder, 'LICENSE'))
}

/** @param {string} folder */
function stageRoot(folder) {
  const manifest = readJson(join(root, 'package.json'))
  for (const field of ['scripts', 'devDependencies', 'overrides', 'allowScripts', 'ava', 'napi'])
    delete manifest[field]
  manifest.files = manifest.files.filter((/** @type {string} */ entry) => !entry.endsWith('.node'))
  manifest.optionalDependencies = {
    ...manifest.optionalDependencies,
    ...Object.fromEntries(platforms.map((platform) => [`cairnkv-${platform}`, manifest.version])),
  }
  // TypeScript's node10 resolution does not read `exports`.
  const layers = Object.entries(manifest.exports).flatMap(([path, entry]) => {
    const types = entry.types ?? (entry.require ?? entry.default)?.types
    return path !== '.' && types ? [[path.slice(2), [types]]] : []
  })
  manifest.typesVersions = { '*': Object.fromEntries(layers) }
  startPackage(folder, manifest)
  for (const entry of ['README.md', ...manifest.files]) {
    cpSync(join(root, entry), join(folder, entry), { recursive: true })
  }
}

/**
 * Writes the root package, and the package of each platform whose binary is in `binaries`.
 * Gives their folders in the order to publish them: the root last, so that it never lacks a binary.
 * @param {string} output
 * @param {string} binaries
 */
export function stageRelease(output, binaries) {
  const { version, repository } = readJson(join(root, 'package.json'))
  const built = platforms.filter((platform) => existsSync(join(binaries, binaryName(platform))))
  for (const platform of built) {
    const [template, folder] = [join(root, 'npm', platform), join(output, platform)]
    startPackage(folder, { ...readJson(join(template, 'package.json')), version, repository })
    cpSync(join(template, 'README.md'), join(folder, 'README.md'))
    cpSync(join(binaries, binaryName(platform)), join(folder, binaryName(platform)))
  }
  stageRoot(join(output, 'root'))
  return [...built, 'root'].map((name) => join(output, name))
}
