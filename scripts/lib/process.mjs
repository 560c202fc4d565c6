// Starts tools without a shell or the shims in node_modules/.bin, so that Windows behaves like the rest.
import { spawn, spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { constants } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

/** @typedef {[program: string, ...args: string[]]} Command */
/** @typedef {{ cwd?: string, onOutput?: (text: string) => void, toStderr?: boolean }} RunOptions */

export const root = fileURLToPath(new URL('../..', import.meta.url))

/** A failure whose message says all there is to say, so it is printed without a stack. */
export class ScriptError extends Error {}

/** @param {string} path */
export function readJson(path) {
  return JSON.parse(readFileSync(path, 'utf8'))
}

/**
 * @param {string} packageName An installed package.
 * @param {string} [binName] Which of its executables to run.
 * @returns {Command}
 */
export function tool(packageName, binName = packageName) {
  const directory = join(root, 'node_modules', packageName)
  const { bin } = readJson(join(directory, 'package.json'))
  return [process.execPath, join(directory, typeof bin === 'string' ? bin : bin[binName])]
}

/** @returns {Command} */
export function npm() {
  const cli = process.env.npm_execpath
  if (cli?.endsWith('npm-cli.js')) return [process.execPath, cli]
  return process.platform === 'win32' ? ['cmd.exe', '/d', '/c', 'npm'] : ['npm']
}

/**
 * Whether a command succeeds. Its output is dropped.
 * @param {Command} command
 * @param {string} [cwd]
 */
export function works([program, ...args], cwd = root) {
  return spawnSync(program, args, { cwd, stdio: 'ignore' }).status === 0
}

export function requireRust() {
  if (works(['cargo', '--version'])) return
  throw new ScriptError(
    'Building cairnkv needs a Rust toolchain, and `cargo --version` does not run here.\n' +
      'Install one from https://rustup.rs, open a new terminal, and try again.',
  )
}

/**
 * Runs a command, streaming its output, and resolves to its exit code.
 * @param {Command} command
 * @param {RunOptions} [options]
 * @returns {Promise<number>}
 */
export function run([program, ...args], { cwd = root, onOutput, toStderr = false } = {}) {
  return new Promise((resolve, reject) => {
    const stdout = onOutput ? 'pipe' : toStderr ? process.stderr : 'inherit'
    const child = spawn(program, args, { cwd, stdio: ['inherit', stdout, 'inherit'] })
    child.stdout?.setEncoding('utf8').on('data', (text) => {
      process.stdout.write(text)
      onOutput?.(text)
    })
    child.on('error', (error) => reject(new ScriptError(`Could not start ${program}: ${error.message}`)))
    child.on('close', (code, signal) => resolve(code ?? 128 + (signal ? constants.signals[signal] : 0)))
  })
}

/**
 * Runs a step that must succeed. It reports on stderr, which leaves stdout to what is being built.
 * @param {string} title
 * @param {Command} command
 * @param {string} [cwd]
 */
export async function step(title, command, cwd) {
  console.error(`${title}…`)
  const code = await run(command, { cwd, toStderr: true })
  if (code !== 0) throw new ScriptError(`${title} failed with exit code ${code}; the cause is printed above.`)
}

/** @param {() => Promise<number | void>} script Resolves to the exit code. */
export async function main(script) {
  try {
    process.exitCode = (await script()) ?? 0
  } catch (error) {
    console.error(error instanceof ScriptError ? error.message : error)
    process.exitCode = 1
  }
}
