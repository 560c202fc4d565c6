// Rebuilds an output only when its inputs, or the output itself, differ from the last good build.
import { createHash } from 'node:crypto'
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { stateDirectory, withLock } from './lock.mjs'
import { root } from './process.mjs'

/**
 * Every file at or below a path, in a stable order.
 * @param {string} path
 * @returns {string[]}
 */
export function filesIn(path) {
  const stats = statSync(path, { throwIfNoEntry: false })
  if (!stats) return []
  if (!stats.isDirectory()) return [path]
  return readdirSync(path)
    .sort()
    .flatMap((name) => filesIn(join(path, name)))
}

/** @param {string[]} paths Relative to the package root. */
function fingerprint(paths) {
  const hash = createHash('sha256')
  for (const file of paths.flatMap((path) => filesIn(join(root, path)))) {
    const content = readFileSync(file)
    hash.update(`${relative(root, file)}\0${content.length}\0`).update(content)
  }
  return hash.digest('hex')
}

/**
 * Moves files into place by rename. Writing over an addon would crash a process that has it loaded.
 * @param {string} from
 * @param {string} to
 */
function replace(from, to) {
  if (existsSync(to) && readFileSync(to).equals(readFileSync(from))) return
  mkdirSync(dirname(to), { recursive: true })
  // Windows cannot replace a loaded library, but it can move one aside.
  if (process.platform === 'win32' && to.endsWith('.node') && existsSync(to)) {
    renameSync(to, join(stateDirectory, `retired-${Date.now()}.node`))
  }
  renameSync(from, to)
}

/**
 * @param {object} target Its paths are relative to the package root.
 * @param {string} target.name
 * @param {string[]} target.inputs
 * @param {string} [target.settings] Whatever else decides the result.
 * @param {() => string[]} target.outputs The outputs that exist now.
 * @param {(staging: string) => Promise<Map<string, string>>} target.make Builds into `staging`, and
 *   maps each destination to the file that belongs there.
 */
export function refresh({ name, inputs, settings = '', outputs, make }) {
  return withLock(name, async () => {
    const stampFile = join(stateDirectory, `${name}.stamp`)
    // Taken before the build, so that an edit made during it is seen next time.
    const source = fingerprint([...inputs, 'scripts/lib/targets.mjs'])
    const stamp = () => [source, settings, fingerprint(outputs())].join('\n')
    if (existsSync(stampFile) && readFileSync(stampFile, 'utf8') === stamp()) return

    const staging = join(stateDirectory, name)
    rmSync(staging, { recursive: true, force: true })
    mkdirSync(staging)
    const made = await make(staging)
    for (const [destination, file] of made) replace(file, join(root, destination))
    for (const path of outputs()) if (!made.has(path)) rmSync(join(root, path))
    writeFileSync(stampFile, stamp())
  })
}
