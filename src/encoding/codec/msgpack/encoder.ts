// Checks a value and writes it, in one pass, in the format that docs/internals/encodings.md gives.
//
// msgpackr's own packer changes -0, lone surrogates and foreign-realm objects, obeys extensions that other
// packages register, and knows no limits. Guarding it would take a second pass, and would run getters twice.

import { types } from 'node:util'
import limits from '../../../../limits.json'
import { EncodeFailure, typeName } from '../encode-failure.js'
import { TokenBuffer, survivesUtf8 } from './token-buffer.js'
import { NO_SHAPE, type ShapeTable } from './shapes.js'
import * as tags from './tagged.js'

const MAX_DEPTH = limits.valueDepth
const NIL = 0xc0
const FALSE = 0xc2
const TRUE = 0xc3
const FIRST_SHAPE = 0x40

type Fields = Record<string, unknown>

/** The real type of a typed array from any realm, whatever a subclass calls itself. */
function typedArrayName(view: ArrayBufferView): string | undefined {
  return Reflect.get(Uint8Array.prototype, Symbol.toStringTag, view)
}

/** Shapes and maps hold only names that any reader takes: UTF-8, and not `__proto__`. */
function isOrdinaryName(name: string): boolean {
  return name !== '__proto__' && survivesUtf8(name)
}

export class MsgpackEncoder {
  /** Whether the last value refers to the shape table. */
  usedShapes = false
  readonly #out = new TokenBuffer()

  /** The result is valid until the next call. Throws a `EncodeFailure`, or what the value's own code threw. */
  encode(value: unknown, shapes: ShapeTable): Uint8Array {
    this.usedShapes = false
    try {
      this.#value(value, shapes, 0)
      return this.#out.finish()
    } finally {
      this.#out.reset()
    }
  }

  #value(value: unknown, shapes: ShapeTable, depth: number): void {
    const out = this.#out
    if (typeof value === 'string') out.string(value)
    else if (typeof value === 'number') out.number(value)
    else if (typeof value === 'object') {
      if (value === null) out.byte(NIL)
      else if (Array.isArray(value)) this.#array(value, shapes, depth)
      else if (Object.getPrototypeOf(value) === Object.prototype) this.#fields(value as Fields, shapes, depth)
      else this.#instance(value, shapes, depth)
    } else if (typeof value === 'boolean') out.byte(value ? TRUE : FALSE)
    else if (typeof value === 'bigint') this.#bigint(value)
    else if (value === undefined) out.tag(tags.UNDEFINED, 0)
    else throw new EncodeFailure(`is a ${typeof value}; leave it out`)
  }

  #array(array: unknown[], shapes: ShapeTable, depth: number): void {
    if (depth >= MAX_DEPTH) throw EncodeFailure.tooDeep()
    const length = array.length
    this.#out.arrayHead(length)
    let i = 0
    try {
      for (; i < length; i++) this.#value(array[i], shapes, depth + 1)
    } catch (thrown) {
      throw EncodeFailure.from(thrown).within(array, i)
    }
  }

  #fields(fields: Fields, shapes: ShapeTable, depth: number): void {
    if (depth >= MAX_DEPTH) throw EncodeFailure.tooDeep()
    const names = Object.keys(fields)
    let shape = shapes.find(names)
    if (shape === NO_SHAPE) {
      const ordinary = names.every(isOrdinaryName)
      if (ordinary) shape = shapes.addIfRecurring(names)
      if (shape === NO_SHAPE) return this.#namedFields(fields, names, ordinary, shapes, depth)
    }
    this.usedShapes = true
    this.#out.byte(FIRST_SHAPE + shape)
    let i = 0
    try {
      // V8 loads fields fastest inside for-in. The second loop finishes if a getter has changed the object.
      for (const name in fields) {
        if (name !== names[i]) break
        this.#value(fields[name], shapes, depth + 1)
        i++
      }
      for (; i < names.length; i++) this.#value(fields[names[i]], shapes, depth + 1)
    } catch (thrown) {
      throw EncodeFailure.from(thrown).within(fields, names[i] ?? '')
    }
  }

  #namedFields(fields: Fields, names: string[], ordinary: boolean, shapes: ShapeTable, depth: number): void {
    if (ordinary) this.#out.mapHead(names.length)
    else this.#out.tag(tags.ENTRIES, 2 * names.length)
    for (const name of names) {
      try {
        this.#out.string(name)
        this.#value(fields[name], shapes, depth + 1)
      } catch (thrown) {
        throw EncodeFailure.from(thrown).within(fields, name)
      }
    }
  }

  /** Tells types apart by what they are and not by `instanceof`, which fails across realms. */
  #instance(value: object, shapes: ShapeTable, depth: number): void {
    const out = this.#out
    if (ArrayBuffer.isView(value)) {
      if (Buffer.isBuffer(value)) return out.binary(value)
      const bytes = new Uint8Array(value.buffer, value.byteOffset, value.byteLength)
      return this.#binary(typedArrayName(value) ?? 'DataView', bytes)
    }
    if (types.isDate(value)) {
      out.tag(tags.DATE, 1)
      return out.number(Date.prototype.getTime.call(value))
    }
    if (types.isMap(value)) return this.#map(value, shapes, depth)
    if (types.isSet(value)) return this.#set(value, shapes, depth)
    if (types.isArrayBuffer(value)) return this.#binary('ArrayBuffer', new Uint8Array(value))
    if (types.isRegExp(value)) {
      out.tag(tags.REGEXP, 2)
      out.string(value.source)
      return out.string(value.flags)
    }
    // URL, Promise, Error and their like keep their state out of sight, and would come back empty.
    const type = typeName(value)
    if (type !== 'Object') throw new EncodeFailure(`is of type ${type}; convert it to plain data`)
    if (typeof (value as Fields).toJSON === 'function') {
      throw new EncodeFailure(
        'has a toJSON method, so its fields may not be its data; store what toJSON() returns',
      )
    }
    if (Object.getPrototypeOf(value) === null) out.tag(tags.NULL_PROTOTYPE, 1)
    this.#fields(value as Fields, shapes, depth)
  }

  #map(map: Map<unknown, unknown>, shapes: ShapeTable, depth: number): void {
    if (depth >= MAX_DEPTH) throw EncodeFailure.tooDeep()
    // Listed first, because a getter inside may change the map after its size is written.
    const items: unknown[] = []
    for (const [key, value] of map) items.push(key, value)
    this.#out.tag(tags.MAP, items.length)
    let i = 0
    try {
      for (; i < items.length; i++) this.#value(items[i], shapes, depth + 1)
    } catch (thrown) {
      throw EncodeFailure.from(thrown).within(map, {
        text: `.${i % 2 === 0 ? 'keys' : 'values'}()[${i >> 1}]`,
      })
    }
  }

  #set(set: Set<unknown>, shapes: ShapeTable, depth: number): void {
    if (depth >= MAX_DEPTH) throw EncodeFailure.tooDeep()
    const items = [...set]
    this.#out.tag(tags.SET, items.length)
    let i = 0
    try {
      for (; i < items.length; i++) this.#value(items[i], shapes, depth + 1)
    } catch (thrown) {
      throw EncodeFailure.from(thrown).within(set, { text: `.values()[${i}]` })
    }
  }

  #binary(type: string, bytes: Uint8Array): void {
    const index = tags.BINARY_TYPES.indexOf(type)
    if (index < 0) throw new EncodeFailure(`is of type ${type}; store its buffer`)
    this.#out.tag(tags.FIRST_BINARY + index, 1)
    this.#out.binary(bytes)
  }

  #bigint(value: bigint): void {
    if (BigInt.asIntN(64, value) === value) return this.#out.int64(value)
    const magnitude = value < 0n ? -value : value
    if (magnitude >> BigInt(8 * limits.valueBytes) > 0n) throw EncodeFailure.tooLarge()
    const digits = magnitude.toString(16)
    this.#out.tag(tags.BIGINT, 2)
    this.#out.byte(value < 0n ? TRUE : FALSE)
    this.#out.binary(Buffer.from(digits.length % 2 === 0 ? digits : `0${digits}`, 'hex'))
  }
}
