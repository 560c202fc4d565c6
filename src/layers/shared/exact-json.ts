// JSON that loses nothing. What JSON lacks is an object with one field, whose name is a tag such as `$date`.
// A real field whose name starts with `$` gets a second one, so data never passes for a tag.
import { types } from 'node:util'
import { deserialize, serialize } from 'node:v8'
import { adopt } from '../../util/realm.js'

export type Json = null | boolean | number | string | Json[] | { [field: string]: Json }

const VIEWS = new Set(
  ['Int8', 'Uint8', 'Uint8Clamped', 'Int16', 'Uint16', 'Int32', 'Uint32', 'BigInt64', 'BigUint64']
    .concat('Float16', 'Float32', 'Float64')
    .map((element) => `${element}Array`)
    .concat('DataView'),
)

/** Thrown for values that only the `v8` codec keeps: errors, boxed primitives, holes, and shared references. */
class NotATree extends Error {}

export function toJson(value: unknown): Json {
  try {
    return convert(value, new Set())
  } catch (error) {
    if (error instanceof NotATree) return { $v8: serialize(value).toString('base64') }
    throw error
  }
}

export const print = (value: unknown): string => JSON.stringify(toJson(value))
export const parse = (text: string): unknown => fromJson(JSON.parse(text) as Json)

export const typeOf = (value: unknown): string => Object.prototype.toString.call(value).slice(8, -1)

function convert(value: unknown, seen: Set<object>): Json {
  if (value === null || typeof value === 'string' || typeof value === 'boolean') return value
  if (value === undefined) return { $undefined: true }
  if (typeof value === 'bigint') return { $bigint: String(value) }
  if (Object.is(value, -0)) return { $number: '-0' }
  if (typeof value === 'number') return Number.isFinite(value) ? value : { $number: String(value) }
  if (typeof value !== 'object' || seen.has(value)) throw new NotATree()
  seen.add(value)

  const inner = (item: unknown): Json => convert(item, seen)
  if (Array.isArray(value)) {
    const fields = Object.keys(value)
    if (fields.length !== value.length || (fields.at(-1) ?? '-1') !== String(value.length - 1))
      throw new NotATree()
    return value.map(inner)
  }
  if (types.isDate(value)) return { $date: Number.isNaN(value.getTime()) ? null : value.toISOString() }
  if (types.isRegExp(value)) return { $regexp: [value.source, value.flags] }
  if (types.isMap(value)) return { $map: [...value].map((pair) => pair.map(inner)) }
  if (types.isSet(value)) return { $set: [...value].map(inner) }
  if (types.isArrayBuffer(value)) return { $ArrayBuffer: Buffer.from(value).toString('base64') }
  if (ArrayBuffer.isView(value)) {
    const bytes = Buffer.from(value.buffer, value.byteOffset, value.byteLength)
    return { [`$${Buffer.isBuffer(value) ? 'Buffer' : typeOf(value)}`]: bytes.toString('base64') }
  }
  if (typeOf(value) !== 'Object') throw new NotATree()
  const fields = Object.fromEntries(
    Object.entries(value).map(([name, item]) => [name.startsWith('$') ? `$${name}` : name, inner(item)]),
  )
  return Object.getPrototypeOf(value) === null ? { $bare: fields } : fields
}

export function fromJson(json: Json): unknown {
  if (typeof json !== 'object' || json === null) return json
  if (Array.isArray(json)) return json.map(fromJson)
  const fields = Object.entries(json)
  if (fields.length === 1 && /^\$[^$]/.test(fields[0][0])) return fromTag(fields[0][0].slice(1), fields[0][1])
  return Object.fromEntries(fields.map(([name, item]) => [name.replace(/^\$/, ''), fromJson(item)]))
}

function fromTag(tag: string, content: Json): unknown {
  switch (tag) {
    case 'undefined':
      return undefined
    case 'bigint':
      return BigInt(content as string)
    case 'number':
      return Number(content)
    case 'date':
      return new Date((content as string | null) ?? NaN)
    case 'regexp':
      return new RegExp(...(content as [string, string]))
    case 'map':
      return new Map(fromJson(content) as [unknown, unknown][])
    case 'set':
      return new Set(fromJson(content) as unknown[])
    case 'bare':
      return Object.setPrototypeOf(fromJson(content), null)
  }
  const bytes = Buffer.from(String(content), 'base64')
  if (tag === 'Buffer') return bytes
  if (tag === 'v8') return adopt(deserialize(bytes))
  const { buffer } = new Uint8Array(bytes)
  if (tag === 'ArrayBuffer') return buffer
  const View = VIEWS.has(tag) && (Reflect.get(globalThis, tag) as new (buffer: ArrayBuffer) => unknown)
  if (!View) throw new SyntaxError(`$${tag} is not a known type`)
  return new View(buffer)
}
