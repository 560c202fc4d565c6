// Decodes stored values with msgpackr, under the shape table that each one names.

import { Unpackr } from 'msgpackr'
import { CairnError } from '../../errors.js'
import type { Dictionaries } from '../types.js'
import { parseTable } from './shapes.js'
import * as tagged from './tagged.js'

const { MARK, revive } = tagged
const MAX_CACHED_TABLES = 256
/**
 * msgpackr reads short strings in JavaScript only if the value ends before offset 140 of its buffer, and
 * otherwise calls its addon, which is slower for a few short strings. So small values are moved
 * to offset 0, and larger ones, which would gain nothing, are read in place.
 */
const SMALL_VALUE = 140
const LARGE_SOURCE = 1024 * 1024
const NIL = Buffer.alloc(1, 0xc0)

const front = Buffer.alloc(SMALL_VALUE)
const frontView = new DataView(front.buffer, front.byteOffset, front.length)

function unpackerOf(structures: string[][]): Unpackr {
  return new Unpackr({ structures, mapsAsObjects: true, copyBuffers: true })
}

const shapeless = unpackerOf([])

function unpack(unpacker: Unpackr, source: Buffer, start: number, end: number): unknown {
  if (start === 0) return unpacker.unpack(source, end)
  const size = end - start
  if (size >= SMALL_VALUE) return unpacker.unpack(source, { start, end })
  // msgpackr keeps a DataView on each buffer that it has read; sharing it lets us copy by words.
  const viewed = source as Buffer & { dataView?: DataView }
  const view = (viewed.dataView ??= new DataView(source.buffer, source.byteOffset, source.length))
  let i = 0
  for (; i + 4 <= size; i += 4) frontView.setInt32(i, view.getInt32(start + i, true), true)
  for (; i < size; i++) front[i] = source[start + i]
  return unpacker.unpack(front, size)
}

export class Reader {
  readonly #dictionaries: Dictionaries
  readonly #unpackers = new Map<number, Unpackr>()
  /** msgpackr compiles a reader onto each shape's array, so tables that have a shape in common share it. */
  readonly #shapes = new Map<string, string[]>()
  #lastName = 0
  #last = shapeless

  constructor(dictionaries: Dictionaries) {
    this.#dictionaries = dictionaries
  }

  decode(source: Buffer, start: number, end: number, name: number): unknown {
    if (name !== this.#lastName) {
      this.#last = name === 0 ? shapeless : (this.#unpackers.get(name) ?? this.#load(name))
      this.#lastName = name
    }
    try {
      if (source[start] !== MARK) return unpack(this.#last, source, start, end)
      return revive(unpack(this.#last, source, start + 1, end))
    } finally {
      // msgpackr holds on to its last source and strings until it reads another.
      if (end > LARGE_SOURCE) shapeless.unpack(NIL)
    }
  }

  #load(name: number): Unpackr {
    const content = this.#dictionaries.find(name)
    if (content === undefined) {
      const message = `the value needs shape table ${name}, which the store lacks; run verify() and restore a backup`
      throw new CairnError('CORRUPTED', message)
    }
    if (this.#unpackers.size >= MAX_CACHED_TABLES) {
      this.#unpackers.clear()
      this.#shapes.clear()
    }
    const unpacker = unpackerOf(parseTable(content).map((shape) => this.#shared(shape)))
    this.#unpackers.set(name, unpacker)
    return unpacker
  }

  #shared(shape: string[]): string[] {
    const text = JSON.stringify(shape)
    const known = this.#shapes.get(text)
    if (known === undefined) this.#shapes.set(text, shape)
    return known ?? shape
  }
}
