// Empty projects outside the checkout, and commands run in them as a user would run them.
import { execFile } from 'node:child_process'
import { cpSync, mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { readJson, root } from '../../scripts/lib/process.mjs'

export const tools = join(root, 'packaging', 'node_modules')
export const scratch = realpathSync(mkdtempSync(join(tmpdir(), 'cairnkv-package-')))
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }))

/** What the fixtures print once they have stored a record, reopened the database and read it back. */
export const RECORD = 'Ada 1815-12-10\n'

// `npm run` and the test runner pass their own settings down, and a user's shell has none of them.
const ours = /^(npm_(?!config_(registry|cache)$)|INIT_CWD$|NODE_(PATH|TEST_CONTEXT)$|CAIRNKV_)/i
const shell = Object.fromEntries(Object.entries(process.env).filter(([name]) => !ours.test(name)))

/** Resolves to the output, or rejects with all that the command printed. */
export function run([program, ...args], cwd, env = {}) {
  return new Promise((resolve, reject) => {
    const options = { cwd, env: { ...shell, NO_COLOR: '1', ...env }, timeout: 30 * 60_000 }
    execFile(program, args, options, (error, stdout, stderr) => {
      if (error) reject(new Error(`${error.message}\n${stdout}`))
      else resolve({ stdout, stderr })
    })
  })
}

export async function node(cwd, ...args) {
  return (await run([process.execPath, ...args], cwd)).stdout
}

export function script(packageName, binName = packageName) {
  const { bin } = readJson(join(tools, packageName, 'package.json'))
  return join(tools, packageName, typeof bin === 'string' ? bin : bin[binName])
}

export function emptyFolder(name) {
  const folder = join(scratch, name)
  mkdirSync(folder)
  return folder
}

/** A project with the fixtures and no dependencies. */
export function newProject(name) {
  const project = emptyFolder(name)
  cpSync(join(root, 'packaging', 'fixtures'), project, { recursive: true })
  writeFileSync(join(project, 'package.json'), JSON.stringify({ name, private: true }))
  return project
}
