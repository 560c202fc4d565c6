// Works out where a database or a file is from what a call was given. A URL may hold a
// password, so no message here shows more of one than its scheme.
import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { CairnError, messageOf } from './errors.js'
import { invalidOption, isObject, show } from './options.js'

const PATH = 'a path or a file: URL'
const PATH_OR_SERVER = `${PATH}, or to open a server a postgres:// URL`

interface Given {
  path?: unknown
  engine?: string | undefined
  table?: string | undefined
  poolSize?: number | undefined
}

interface Place extends Omit<Given, 'path'> {
  path?: string
  url?: string
}

export function isUrl(value: unknown): value is URL {
  return isObject(value) && typeof value.href === 'string' && typeof value.protocol === 'string'
}

export function isServerUrl(path: string): boolean {
  return /^postgres(ql)?:\/\//i.test(path)
}

export function placeOf({ path: given, engine, table, poolSize }: Given): Place {
  const path = isUrl(given) ? given.href : given
  if (typeof path === 'string' && isServerUrl(path)) {
    if (engine !== undefined && engine !== 'postgres')
      throw invalidOption(`a postgres: URL cannot have the engine '${engine}'; leave that out`)
    if (!path.isWellFormed()) throw invalidPath('the URL has half of a surrogate pair', PATH_OR_SERVER)
    return { engine: 'postgres', url: path, table, poolSize }
  }
  if (engine === 'postgres') throw invalidOption("the 'postgres' engine needs a postgres:// URL as its path")
  if (table !== undefined || poolSize !== undefined)
    throw invalidOption('table and poolSize are for a postgres:// URL; leave them out')
  if (engine !== 'memory') return { engine, path: pathOf(path, PATH_OR_SERVER) }
  if (path !== undefined) throw invalidOption("the 'memory' engine keeps no files; leave out the path")
  return { engine }
}

/** The absolute form of a path or `file:` URL. `wanted` is what an error says to pass instead. */
export function pathOf(location: unknown, wanted = PATH): string {
  const given = isUrl(location) ? location.href : location
  // Options given in place of a path may hold a URL with a password.
  if (isObject(given)) throw invalidPath('the path is an object', wanted)
  if (typeof given !== 'string' || given === '') throw invalidPath(`the path is ${show(given)}`, wanted)
  const path = given.startsWith('file:') ? pathOfUrl(given, wanted) : given
  const scheme = /^\s*([a-z][a-z\d+.-]+):\/\//i.exec(path)?.[1]
  if (scheme) throw invalidPath(`this ${scheme}: URL is not supported`, wanted)
  if (path.includes('\0') || !path.isWellFormed())
    throw invalidPath(`the path ${show(path)} has a character that no path can`, wanted)
  return resolve(path)
}

function pathOfUrl(url: string, wanted: string): string {
  try {
    return fileURLToPath(url)
  } catch (cause) {
    throw invalidPath(`the URL names no path (${messageOf(cause)})`, wanted, { cause })
  }
}

function invalidPath(problem: string, wanted: string, options?: { cause: unknown }): CairnError {
  return new CairnError('INVALID_PATH', `${problem}; pass ${wanted}`, options)
}
