// The stores' codecs, set up so that each file can be decoded without a shape table.
import { codecName, type Coder, createCoder, type Dictionaries } from '../../encoding/codec/index.js'
import { CairnError } from '../../util/errors.js'

const EXTENSIONS = new Map([
  ['json', '.json'],
  ['string', '.txt'],
  ['msgpack', '.msgpack'],
  ['v8', '.v8'],
])

// A shape table filled with a shape that no object can have, so that msgpack writes out every field name.
const FULL_SHAPE_TABLE = Buffer.from(JSON.stringify(Array.from({ length: 64 }, () => ['twice', 'twice'])))
const noShapes: Dictionaries = {
  largest: () => FULL_SHAPE_TABLE,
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
