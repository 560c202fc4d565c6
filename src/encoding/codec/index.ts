import limits from '../../../limits.json'
import { CairnError } from '../../util/errors.js'
import { MsgpackCoder } from './msgpack/coder.js'
import { typeName } from './encode-failure.js'
import { bytesCoder, customCoder, jsonCoder, stringCoder } from './simple.js'
import type { Codec, Coder, Dictionaries } from './types.js'
import { v8Coder } from './v8.js'

export { protobuf, type ProtobufType } from './protobuf.js'
export type { Codec, CodecOption, Coder, Dictionaries } from './types.js'

const BUILT_IN = new Map<string, (dictionaries: Dictionaries) => Coder>([
  ['msgpack', (dictionaries) => new MsgpackCoder(dictionaries)],
  ['json', () => jsonCoder],
  ['string', () => stringCoder],
  ['bytes', () => bytesCoder],
  ['v8', () => v8Coder],
])

export function hasCustomCodec({ kind, codec }: { kind: string; codec: string }): boolean {
  return kind !== 'counters' && !BUILT_IN.has(codec)
}

/** Checks a store's `codec` option, and gives the name that the store is to remember. */
export function codecName(option: unknown): string {
  if (option === undefined) return 'msgpack'
  if (typeof option === 'string' && BUILT_IN.has(option)) return option
  // A class with static methods is a codec too.
  if ((typeof option !== 'object' && typeof option !== 'function') || option === null) {
    const given = typeof option === 'string' ? JSON.stringify(option.slice(0, 40)) : typeName(option)
    const names = [...BUILT_IN.keys()].map((name) => `'${name}'`).join(', ')
    throw invalid(`${given} is not a codec; use ${names}, protobuf(Type) or { name, encode, decode }`)
  }
  const { name, encode, decode } = option as Record<string, unknown>
  if (typeof encode !== 'function' || typeof decode !== 'function') {
    throw invalid('a custom codec lacks its encode or decode function; pass { name, encode, decode }')
  }
  if ('verify' in option && 'toObject' in option) {
    throw invalid('a protobufjs type is not a codec by itself; pass protobuf(Type)')
  }
  if (
    typeof name !== 'string' ||
    !name ||
    !name.isWellFormed() ||
    Buffer.byteLength(name) > limits.nameBytes
  ) {
    throw invalid(`a custom codec needs a name; give it one of 1 to ${limits.nameBytes} bytes of UTF-8`)
  }
  if (BUILT_IN.has(name)) throw invalid(`'${name}' is a built-in codec; give the custom codec another name`)
  return name
}

/** The coder for a store's `codec` option. It does not call `dictionaries` until it is used. */
export function createCoder(option: unknown, dictionaries: Dictionaries): Coder {
  return BUILT_IN.get(codecName(option))?.(dictionaries) ?? customCoder(option as Codec<unknown>)
}

function invalid(message: string): CairnError {
  return new CairnError('INVALID_OPTION', message)
}
