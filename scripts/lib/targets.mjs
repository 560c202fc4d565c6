import { readdirSync } from 'node:fs'
import { join, relative, sep } from 'node:path'
import { install, installBench } from './install.mjs'
import { filesIn, refresh } from './outputs.mjs'
import { requireRust, root, ScriptError, step, tool } from './process.mjs'

/** @param {string} directory */
const filesBelow = (directory) => filesIn(join(root, directory)).map((file) => relative(root, file))

/** @param {string} directory */
const addonsIn = (directory) =>
  readdirSync(directory).filter(
    (name) => name.startsWith(`cairnkv.${process.platform}-`) && name.endsWith('.node'),
  )

export async function buildAddon() {
  // For testing a binary that was built elsewhere, such as the one about to be released.
  if (process.env.CAIRNKV_KEEP_ADDON) {
    if (addonsIn(root).length > 0) return
    throw new ScriptError(`CAIRNKV_KEEP_ADDON is set, but ${root} holds no addon; unset it to build one.`)
  }
  const crateFiles = filesBelow('crates').filter((file) => file.split(sep)[2] !== 'tests')
  return refresh({
    name: 'addon',
    inputs: ['Cargo.toml', 'Cargo.lock', '.cargo', 'limits.json', 'protocol.json', ...crateFiles],
    settings: JSON.stringify([
      process.arch,
      Object.entries(process.env).filter(([name]) => /^(RUSTFLAGS$|CARGO_PROFILE_)/.test(name)),
    ]),
    outputs: () => addonsIn(root),
    async make(staging) {
      requireRust()
      await step('Building the addon', [
        ...tool('@napi-rs/cli', 'napi'),
        'build',
        '--release',
        '--platform',
        '--no-js',
        '--package=cairnkv-binding',
        `--output-dir=${staging}`,
        '--',
        '--locked',
      ])
      const addons = addonsIn(staging)
      if (addons.length === 0) {
        throw new ScriptError('The build made no addon; check that crates/binding has crate-type "cdylib".')
      }
      return new Map(addons.map((name) => [name, join(staging, name)]))
    },
  })
}

/**
 * Compiles a TypeScript project into its own dist folder.
 * @param {string} name
 * @param {string} project
 * @param {string[]} sources
 */
function compile(name, project, sources) {
  const dist = join(project, 'dist')
  const settings = ['tsconfig.json', 'package.json', 'package-lock.json'].flatMap((file) => [
    file,
    join(project, file),
  ])
  return refresh({
    name,
    inputs: [...settings, ...sources],
    outputs: () => filesBelow(dist),
    async make(staging) {
      await step(`Compiling ${dist}`, [...tool('typescript', 'tsc'), '-p', project, '--outDir', staging])
      return new Map(filesIn(staging).map((file) => [join(dist, relative(staging, file)), file]))
    },
  })
}

export function buildDist() {
  return compile('dist', '.', ['index.ts', 'src', 'limits.json'])
}

// The examples and the benchmark are compiled rather than run through a TypeScript loader. A loader
// would also rewrite dist (private fields become WeakMaps), and they would measure that instead.
export function buildExamples() {
  const sources = filesBelow('examples').filter((file) => !file.startsWith(join('examples', 'dist')))
  return compile('examples', 'examples', [...sources, 'dist'])
}

export async function buildBench() {
  await installBench()
  await compile('bench', 'bench', ['bench/src', 'dist'])
}

/** Brings everything that the package needs to run up to date. */
export async function build() {
  await install()
  await buildDist()
  await buildAddon()
}
