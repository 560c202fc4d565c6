// The structured clone format of V8, held to the same limits as the other codecs.

import { types } from 'node:util'
import { deserialize, serialize } from 'node:v8'
import limits from '../../../limits.json'
import { messageOf } from '../../util/errors.js'
import { adopt } from '../../util/realm.js'
import { checkDefined, checkSize, EncodeFailure, encodeError, type PathSegment } from './encode-failure.js'
import { copyOf } from './simple.js'
import type { Coder } from './types.js'

export const v8Coder: Coder = {
  dictionary: 0,
  encode(value) {
    checkDefined('v8', value)
    try {
      new LimitChecker().heightOf(value, 0)
    } catch (thrown) {
      throw EncodeFailure.from(thrown).toError('v8')
    }
    let bytes: Buffer
    try {
      bytes = serialize(value)
    } catch (cause) {
      throw encodeError('v8', `${messageOf(cause)}; pass data that structuredClone accepts`, { cause })
    }
    checkSize('v8', bytes.length)
    return bytes
  },
  // Node returns typed arrays as views of its input, hence the copy.
  decode: (source, start, end) => adopt(deserialize(copyOf(source, start, end))),
}

/** Refuses cycles, deep nesting and what is plainly too large, before V8 spends memory on it. */
class LimitChecker {
  /** V8 writes a shared object once, so it is visited once. */
  readonly #heights = new Map<object, number>()
  #minBytes = 0

  heightOf(value: unknown, depth: number): number {
    if (typeof value === 'function' || typeof value === 'symbol') {
      throw new EncodeFailure(`is a ${typeof value}; leave it out`)
    }
    if (typeof value !== 'object' || value === null) {
      return this.#leaf(typeof value === 'string' ? value.length : 1)
    }
    const height = this.#heights.get(value) ?? this.#visit(value, depth)
    if (depth + height > limits.valueDepth) throw EncodeFailure.tooDeep()
    this.#heights.set(value, height)
    return height
  }

  #leaf(bytes: number): number {
    this.#minBytes += bytes
    if (this.#minBytes > limits.valueBytes) throw EncodeFailure.tooLarge()
    return 0
  }

  #visit(value: object, depth: number): number {
    if (ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)) return this.#leaf(value.byteLength)
    if (types.isDate(value) || types.isRegExp(value)) return this.#leaf(1)
    if (depth >= limits.valueDepth) throw EncodeFailure.tooDeep()
    let height = 0
    let segment: PathSegment = 0
    try {
      if (types.isMap(value) || types.isSet(value)) {
        const items = types.isMap(value) ? [...value.keys(), ...value.values()] : value
        segment = { text: '.<entry>' }
        for (const item of items) height = Math.max(height, this.heightOf(item, depth + 1))
      } else {
        const names = Object.keys(value)
        if (types.isNativeError(value) && !names.includes('cause')) names.push('cause')
        for (segment of names)
          height = Math.max(height, this.heightOf(Reflect.get(value, segment), depth + 1))
      }
    } catch (thrown) {
      throw EncodeFailure.from(thrown).within(value, segment)
    }
    return height + 1
  }
}
