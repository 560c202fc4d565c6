import { checkDefined, Refusal } from '../refusal.js'
import type { Coder, Dictionaries } from '../types.js'
import { Reader } from './reader.js'
import { ShapeTable } from './shapes.js'
import { Writer } from './writer.js'

/** Shared by every store. Taken while in use, so an encode that a getter starts gets a writer of its own. */
let idleWriter: Writer | undefined

/** The default codec. docs/reference/codecs.md gives its byte layout. */
export class MsgpackCoder implements Coder {
  dictionary = 0
  readonly #dictionaries: Dictionaries
  readonly #reader: Reader
  #shapes: ShapeTable | undefined

  constructor(dictionaries: Dictionaries) {
    this.#dictionaries = dictionaries
    this.#reader = new Reader(dictionaries)
  }

  encode(value: unknown): Uint8Array {
    checkDefined('msgpack', value)
    const shapes = (this.#shapes ??= new ShapeTable(this.#dictionaries))
    const writer = idleWriter ?? new Writer()
    idleWriter = undefined
    let bytes: Uint8Array
    try {
      bytes = writer.encode(value, shapes)
    } catch (thrown) {
      throw Refusal.from(thrown).toError('msgpack')
    } finally {
      idleWriter = writer
    }
    this.dictionary = writer.usedShapes ? shapes.name() : 0
    return bytes
  }

  decode(source: Buffer, start: number, end: number, dictionary: number): unknown {
    return this.#reader.decode(source, start, end, dictionary)
  }
}
