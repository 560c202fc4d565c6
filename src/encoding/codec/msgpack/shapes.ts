// The shape table that one coder writes with. A shape is the list of an object's field names.
//
// Invariant: the table only grows, and is named after a value is written. So the name covers every shape
// in that value, whatever a failed or a nested encode has added meanwhile.

import { CairnError } from '../../../util/errors.js'
import type { Dictionaries } from '../types.js'

/** The one-byte record ids of msgpackr, 0x40 to 0x7f. */
const MAX_SHAPES = 64
/** The first shapes are added at their first use. Later shapes must recur, which objects used as maps seldom do. */
const EAGER_SHAPES = 8
const USES_TO_ADD = 3
const MAX_CANDIDATES = 256
const MAX_FIELDS = 256
const MAX_SHAPE_BYTES = 4096
const MAX_TABLE_BYTES = 16 * 1024

export const NO_SHAPE = -1

/** Reads the stored form of a table: JSON, an array of shapes. */
export function parseTable(content: Uint8Array): string[][] {
  let cause: unknown
  try {
    const table: unknown = JSON.parse(Buffer.from(content).toString())
    if (Array.isArray(table) && table.length <= MAX_SHAPES && table.every(isShape)) return table
  } catch (thrown) {
    cause = thrown
  }
  const message = "one of the store's shape tables is malformed; run verify() and restore a backup"
  throw new CairnError('CORRUPTED', message, { cause })
}

function isShape(shape: unknown): shape is string[] {
  return Array.isArray(shape) && shape.length > 0 && shape.every((name) => typeof name === 'string')
}

export class ShapeTable {
  readonly #dictionaries: Dictionaries
  readonly #shapes: string[][] = []
  /** Shape numbers by how many fields they have, which leaves few to compare. */
  readonly #numbersBySize: number[][] = []
  readonly #useCounts = new Map<string, number>()
  #bytes = 1
  /** 0 while the table has grown since it was last named. */
  #name = 0

  constructor(dictionaries: Dictionaries) {
    this.#dictionaries = dictionaries
    const stored = dictionaries.largest()
    if (stored !== undefined) for (const shape of parseTable(stored)) this.#add(shape)
  }

  /** The name of the table as it stands. */
  name(): number {
    return (this.#name ||= this.#dictionaries.offer(Buffer.from(JSON.stringify(this.#shapes))))
  }

  /** The number of the shape with these names in this order, or `NO_SHAPE`. */
  find(names: string[]): number {
    const numbers = this.#numbersBySize[names.length]
    if (numbers === undefined) return NO_SHAPE
    for (let candidate = 0; candidate < numbers.length; candidate++) {
      const shape = this.#shapes[numbers[candidate]]
      let i = 0
      while (i < shape.length && shape[i] === names[i]) i++
      if (i === shape.length) return numbers[candidate]
    }
    return NO_SHAPE
  }

  /** Counts a use of a shape that `find` lacks. Returns its number if the shape is now added, or `NO_SHAPE`. */
  addIfRecurring(names: string[]): number {
    if (this.#shapes.length === MAX_SHAPES || names.length === 0 || names.length > MAX_FIELDS) return NO_SHAPE
    const room = Math.min(MAX_SHAPE_BYTES, MAX_TABLE_BYTES - this.#bytes - 1)
    if (names.reduce((sum, name) => sum + name.length, 0) > room) return NO_SHAPE
    const text = JSON.stringify(names)
    if (Buffer.byteLength(text) > room) return NO_SHAPE
    if (this.#shapes.length >= EAGER_SHAPES) {
      const uses = (this.#useCounts.get(text) ?? 0) + 1
      if (uses < USES_TO_ADD) {
        if (this.#useCounts.size >= MAX_CANDIDATES) this.#useCounts.clear()
        this.#useCounts.set(text, uses)
        return NO_SHAPE
      }
    }
    return this.#add(names)
  }

  #add(names: string[]): number {
    // Names that have been property keys are interned, so that `find` compares pointers.
    const number = this.#shapes.push(names.map((name) => Object.keys({ [name]: 0 })[0])) - 1
    const numbers = (this.#numbersBySize[names.length] ??= [])
    numbers.push(number)
    this.#bytes += Buffer.byteLength(JSON.stringify(names)) + 1
    this.#name = 0
    return number
  }
}
