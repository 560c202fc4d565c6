// Finds and loads the compiled addon. `crates/binding/src/lib.rs` documents its functions.
import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { CairnError, messageOf } from '../errors.js'

export interface Addon {
  attach(input: Buffer, output: Buffer, doorbell: () => void): number
  call(port: number, length: number): number
  callWith(port: number, request: Buffer, length: number): number
  collect(port: number): number
  take(port: number): Buffer
}

/** The names that napi-rs gives this platform's binary. Only the C library's loader can tell Linux's two apart. */
function platformNames(): string[] {
  const name = `${process.platform}-${process.arch}`
  if (process.platform === 'linux') return [`${name}-gnu`, `${name}-musl`]
  return [process.platform === 'win32' ? `${name}-msvc` : name]
}

export function loadAddon(): Addon {
  const root = join(__dirname, '..', '..', '..')
  const files = platformNames().map((name) => join(root, `cairnkv.${name}.node`))
  let cause: unknown
  for (const file of files.filter((path) => existsSync(path))) {
    try {
      return createRequire(__filename)(file) as Addon
    } catch (error) {
      cause ??= error
    }
  }
  const reason = cause === undefined ? `there is no ${files[0]}` : messageOf(cause)
  throw new CairnError('UNSUPPORTED_PLATFORM', `cannot load the addon (${reason}); run \`npm run build\``, {
    cause,
  })
}
