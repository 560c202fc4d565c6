// Finds and loads the compiled addon. `crates/binding/src/lib.rs` documents its functions.
//
// A binary that was built with this code lies beside it; a release gets one from its platform's package.
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { CairnError, messageOf } from '../util/errors.js'

interface Addon {
  attach(input: Buffer, output: Buffer, onReplies: () => void): number
  call(port: number, length: number): number
  callWith(port: number, request: Buffer, length: number): number
  commitCounts(): ArrayBuffer | null
  collect(port: number): number
  take(port: number): Buffer
}

interface Manifest {
  version: string
}

// A literal `require`, so that a bundler carries the version along. An import would make tsc copy the file.
const { version } = require('../../../package.json') as Manifest
// A bundle in ESM format has no `__filename`, only the `require` that its banner makes.
const filename = typeof __filename === 'string' ? __filename : undefined
const load = filename === undefined ? require : createRequire(filename)
const isBundled = !filename?.endsWith(join('dist', 'src', 'native', 'addon.js'))

/** The names that napi-rs gives this platform's binary. Trying both of Linux's is cheaper than asking which. */
function platformNames(): string[] {
  const name = `${process.platform}-${process.arch}`
  if (process.platform === 'linux') return [`${name}-gnu`, `${name}-musl`]
  return [process.platform === 'win32' ? `${name}-msvc` : name]
}

/** The one name that fits. A diagnostic report is slow to make, so this is only for error messages. */
function exactPlatformName(): string {
  const [usual, musl] = platformNames()
  if (musl === undefined) return usual
  const report = process.report?.getReport() as { sharedObjects?: string[] } | undefined
  return report?.sharedObjects?.some((path) => path.includes('ld-musl-')) ? musl : usual
}

function find(request: string): string | undefined {
  try {
    return load.resolve(request)
  } catch {
    return undefined
  }
}

function fromPackage(name: string): string | undefined {
  const manifest = find(`${name}/package.json`)
  if (manifest === undefined) return undefined
  const installed = (load(manifest) as Manifest).version
  if (installed === version) return find(name)
  // The two halves speak a private binary protocol, which any release may change.
  throw new CairnError(
    'UNSUPPORTED_PLATFORM',
    `cairnkv is version ${version} but ${name} is ${installed}; run \`npm install ${name}@${version}\`, ` +
      'or delete node_modules and the lockfile and install again',
  )
}

function missing(): CairnError {
  const platform = exactPlatformName()
  const name = `cairnkv-${platform}`
  if (!/^(linux|darwin|win32)-(x64|arm64)\b/.test(platform)) {
    return new CairnError(
      'UNSUPPORTED_PLATFORM',
      `there is no binary package for ${platform}; install cairnkv from its git repository, which builds one`,
    )
  }
  const otherwise = isBundled
    ? `Or copy its cairnkv.${platform}.node next to this bundle`
    : 'In a clone of cairnkv, run `npm run build` instead'
  return new CairnError(
    'UNSUPPORTED_PLATFORM',
    `the package ${name}, which holds the addon, is not installed; run \`npm install ${name}@${version}\`, ` +
      `or install again on this machine without --omit=optional. ${otherwise}`,
  )
}

export function loadAddon(): Addon {
  const home = isBundled ? '.' : '../../..'
  const sources = [
    ...platformNames().map((platform) => () => find(`${home}/cairnkv.${platform}.node`)),
    ...platformNames().map((platform) => () => fromPackage(`cairnkv-${platform}`)),
  ]
  let failure: CairnError | undefined
  for (const source of sources) {
    let file: string | undefined
    try {
      file = source()
      if (file !== undefined) return load(file) as Addon
    } catch (cause) {
      failure ??= cause instanceof CairnError ? cause : unloadable(file, cause)
    }
  }
  throw failure ?? missing()
}

function unloadable(file: string | undefined, cause: unknown): CairnError {
  return new CairnError(
    'UNSUPPORTED_PLATFORM',
    `cannot load ${file ?? 'the addon'} (${messageOf(cause)}); this machine needs an intact ` +
      `cairnkv-${exactPlatformName()}@${version}, so install again here, or build cairnkv from its git repository`,
    { cause },
  )
}
