// Decodes stored values under the shape table that each one names.

import { CairnError } from '../../../util/errors.js'
import type { Dictionaries } from '../types.js'
import * as parser from './parse.js'
import type { ShapeReader } from './parse.js'
import { parseTable } from './shapes.js'

const { parse, readValue, setField } = parser
const MAX_CACHED_TABLES = 256
const NO_SHAPES: ShapeReader[] = []

/** An object literal makes every object of a shape in one step, with one hidden class. */
function compile(names: string[]): ShapeReader {
  // In a literal this name would set the prototype.
  if (names.includes('__proto__')) return interpret(names)
  // Names come from disk, and enter the code only as JSON strings.
  const fields = names.map((name) => `${JSON.stringify(name)}: read(depth)`)
  try {
    return new Function('read', `return function readShape(depth) { return { ${fields.join()} } }`)(readValue)
  } catch {
    // The host disallows code generation.
    return interpret(names)
  }
}

function interpret(names: string[]): ShapeReader {
  return (depth) => {
    const fields = {}
    for (const name of names) setField(fields, name, readValue(depth))
    return fields
  }
}

export class MsgpackDecoder {
  readonly #dictionaries: Dictionaries
  readonly #tables = new Map<number, ShapeReader[]>()
  /** Tables that have a shape in common share its reader, so that it is compiled and optimised once. */
  readonly #shapes = new Map<string, ShapeReader>()
  #lastName = 0
  #last = NO_SHAPES

  constructor(dictionaries: Dictionaries) {
    this.#dictionaries = dictionaries
  }

  decode(source: Buffer, start: number, end: number, name: number): unknown {
    if (name !== this.#lastName) {
      this.#last = name === 0 ? NO_SHAPES : (this.#tables.get(name) ?? this.#load(name))
      this.#lastName = name
    }
    return parse(source, start, end, this.#last)
  }

  #load(name: number): ShapeReader[] {
    const content = this.#dictionaries.find(name)
    if (content === undefined) {
      const message = `the value needs shape table ${name}, which the store lacks; run verify() and restore a backup`
      throw new CairnError('CORRUPTED', message)
    }
    if (this.#tables.size >= MAX_CACHED_TABLES) {
      this.#tables.clear()
      this.#shapes.clear()
    }
    const table = parseTable(content).map((names) => this.#readerOf(names))
    this.#tables.set(name, table)
    return table
  }

  #readerOf(names: string[]): ShapeReader {
    const text = JSON.stringify(names)
    let reader = this.#shapes.get(text)
    if (reader === undefined) this.#shapes.set(text, (reader = compile(names)))
    return reader
  }
}
