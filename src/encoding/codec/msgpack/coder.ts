import { checkDefined, EncodeFailure } from '../encode-failure.js'
import type { Coder, Dictionaries } from '../types.js'
import { MsgpackDecoder } from './decoder.js'
import { ShapeTable } from './shapes.js'
import { MsgpackEncoder } from './encoder.js'

/** Shared by every store. It is unset while in use, so that a getter that encodes a value gets a new encoder. */
let idleEncoder: MsgpackEncoder | undefined

/** The default codec. docs/internals/encodings.md gives its byte layout. */
export class MsgpackCoder implements Coder {
  dictionary = 0
  readonly #dictionaries: Dictionaries
  readonly #decoder: MsgpackDecoder
  #shapes: ShapeTable | undefined

  constructor(dictionaries: Dictionaries) {
    this.#dictionaries = dictionaries
    this.#decoder = new MsgpackDecoder(dictionaries)
  }

  encode(value: unknown): Uint8Array {
    checkDefined('msgpack', value)
    const shapes = (this.#shapes ??= new ShapeTable(this.#dictionaries))
    const encoder = idleEncoder ?? new MsgpackEncoder()
    idleEncoder = undefined
    let bytes: Uint8Array
    try {
      bytes = encoder.encode(value, shapes)
    } catch (thrown) {
      throw EncodeFailure.from(thrown).toError('msgpack')
    } finally {
      idleEncoder = encoder
    }
    this.dictionary = encoder.usedShapes ? shapes.name() : 0
    return bytes
  }

  decode(source: Buffer, start: number, end: number, dictionary: number): unknown {
    return this.#decoder.decode(source, start, end, dictionary)
  }
}
