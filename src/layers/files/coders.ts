// The stores' codecs, for files that each stand alone.
import { codecName, type Coder, createCoder, type Dictionaries } from '../../encoding/codec/index.js'
import { CairnError } from '../../util/errors.js'

const EXTENSIONS = new Map([
  ['json', '.json'],
  ['string', '.txt'],
  ['msgpack', '.msgpack'],
  ['v8', '.v8'],
])

// A table that is full of a shape that no object can have, so msgpack writes every field name out.
const FULL_TABLE = Buffer.from(JSON.stringify(Array.from({ length: 64 }, () => ['twice', 'twice'])))
const noShapes: Dictionaries = {
  largest: () => FULL_TABLE,
  find: () => undefined,
  offer() {
    throw new CairnError('INTERNAL', 'a file was about to depend on a shape table; please report this')
  },
}
const builtIn = new Map<string, Coder>()

export function coderFor(codec: unknown): Coder {
  if (typeof codec !== 'string') return createCoder(codec, noShapes)
  const coder = builtIn.get(codec) ?? createCoder(codec, noShapes)
  builtIn.set(codec, coder)
  return coder
}

export function extensionFor(codec: unknown): string {
  return EXTENSIONS.get(codecName(codec)) ?? '.bin'
}
