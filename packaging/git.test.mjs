// Installs the last commit, so changes that are not committed play no part here.
import assert from 'node:assert/strict'
import { cpSync, existsSync, readdirSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { test } from 'node:test'
import { pathToFileURL } from 'node:url'
import { npm, root } from '../scripts/lib/process.mjs'
import { emptyFolder, newProject, node, RECORD, run } from './support/projects.mjs'

/**
 * Saves compiling the crates we depend on again. It is a copy, since cargo would take what a
 * clone left in the checkout's own target directory for a build of the checkout.
 */
function warmTargetDirectory() {
  const source = resolve(root, process.env.CARGO_TARGET_DIR ?? 'target')
  const copy = emptyFolder('target')
  const targets = existsSync(source) ? readdirSync(source).filter((name) => /^\w+-\w+-\w+/.test(name)) : []
  for (const folder of ['release', ...targets.map((target) => join(target, 'release'))]) {
    if (!existsSync(join(source, folder))) continue
    cpSync(join(source, folder), join(copy, folder), { recursive: true, preserveTimestamps: true })
  }
  return copy
}

test('installing from a git URL builds the addon, and the package works', async () => {
  const project = newProject('from-git')
  const install = ['install', '--prefer-offline', '--no-audit', `git+${pathToFileURL(resolve(root))}`]
  await run([...npm(), ...install], project, { CARGO_TARGET_DIR: warmTargetDirectory() })
  const files = readdirSync(join(project, 'node_modules', 'cairnkv'))
  assert.equal(files.filter((name) => name.endsWith('.node')).length, 1)
  assert.equal(await node(project, 'import.mjs'), RECORD)
  assert.equal(await node(project, 'require.cjs'), RECORD)
})
