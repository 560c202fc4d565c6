// Keys to file names and back. docs/guides/files.md gives the rules, which are a stored format.
//
// Invariant: a name has only characters that neither case folding nor Unicode normalisation changes, so two
// keys never share a file. The set is fixed, since Unicode properties vary with the version of Node.
import { CairnError } from '../../util/errors.js'
import { show } from '../../util/options.js'

const MAX_NAME_BYTES = 255
const EMPTY_KEY = '%'
const MUST_ESCAPE = /[^a-z0-9 ._@,=\u4e00-\u9fa5-]|^[ .-]|[ .]$/gu
/** Windows takes these for devices, whatever extension follows. */
const DEVICE = /^(con|prn|aux|nul|com\d|lpt\d) *(\.|$)/

function percent(character: string): string {
  return Buffer.from(character).toString('hex').replace(/../g, '%$&')
}

function stemOf(key: string): string {
  const stem = key.replace(MUST_ESCAPE, (each) =>
    /[A-Z]/.test(each) ? `+${each.toLowerCase()}` : percent(each),
  )
  return DEVICE.test(stem) ? percent(stem[0]) + stem.slice(1) : stem || EMPTY_KEY
}

export function nameOf(key: unknown, extension: string): string {
  if (typeof key !== 'string' || !key.isWellFormed()) {
    const message = `${show(key)} cannot name a file; use a string without half of a surrogate pair`
    throw new CairnError('INVALID_KEY', message)
  }
  const name = stemOf(key) + extension
  const bytes = Buffer.byteLength(name)
  if (bytes <= MAX_NAME_BYTES) return name
  const facts = `the key ${show(key)} needs a file name of ${bytes} bytes and the limit is ${MAX_NAME_BYTES}`
  throw new CairnError('KEY_TOO_LARGE', `${facts}; shorten it or use its hash as the key`, { key })
}

/** The inverse of `nameOf`, or `undefined` for a name that no key has. */
export function keyOf(name: string, extension: string): string | undefined {
  if (!name.endsWith(extension) || Buffer.byteLength(name) > MAX_NAME_BYTES) return undefined
  const stem = name.slice(0, name.length - extension.length)
  if (stem === EMPTY_KEY) return ''
  try {
    const key = decodeURIComponent(stem.replace(/\+([a-z])/g, (_, letter: string) => letter.toUpperCase()))
    return stemOf(key) === stem ? key : undefined
  } catch {
    // A malformed escape means that this module did not name the file.
    return undefined
  }
}
