// Values that MessagePack has no form for are stored as the array [c1, tag, ...payload].
//
// MessagePack extensions would be the usual way, but msgpackr looks them up in one registry per process,
// where any other package can replace an entry and so change what stored bytes mean.

import { C1 } from 'msgpackr'

/** The byte that MessagePack leaves unused. It also leads a stored value that has a tagged part. */
export const MARK = 0xc1

// Tags are stored: never renumber them.
export const UNDEFINED = 0
export const DATE = 1
export const MAP = 2
export const SET = 3
export const BIGINT = 4
export const REGEXP = 5
export const UTF16 = 6
export const ENTRIES = 7
export const NULL_PROTOTYPE = 8
export const FIRST_BINARY = 16

/** The types whose tags count up from `FIRST_BINARY`. Append only. */
export const BINARY_TYPES = [
  'ArrayBuffer',
  'DataView',
  'Uint8Array',
  'Uint8ClampedArray',
  'Int8Array',
  'Uint16Array',
  'Int16Array',
  'Uint32Array',
  'Int32Array',
  'Float32Array',
  'Float64Array',
  'BigUint64Array',
  'BigInt64Array',
  'Float16Array',
]

/** Replaces, in place, every tagged array in what msgpackr has decoded with the value that it stands for. */
export function revive(node: unknown): unknown {
  if (typeof node !== 'object' || node === null) return node
  if (Array.isArray(node)) return reviveArray(node)
  if (ArrayBuffer.isView(node)) return node
  const fields = node as Record<string, unknown>
  for (const name in fields) {
    const field = fields[name]
    // Unlike Object.hasOwn, this form costs nothing inside for-in.
    if (typeof field !== 'object' || !Object.prototype.hasOwnProperty.call(fields, name)) continue
    const revived = revive(field)
    if (revived !== field) fields[name] = revived
  }
  return fields
}

function reviveArray(items: unknown[]): unknown {
  for (let i = 0; i < items.length; i++) {
    const item = items[i]
    if (typeof item === 'object' && item !== C1) items[i] = revive(item)
  }
  return items[0] === C1 ? untag(items) : items
}

function untag(node: unknown[]): unknown {
  const payload = node[2]
  switch (node[1]) {
    case UNDEFINED:
      return undefined
    case DATE:
      return new Date(payload as number)
    case MAP:
      return mapOf(node)
    case SET:
      return new Set(node.slice(2))
    case BIGINT: {
      const magnitude = BigInt(`0x${(node[3] as Buffer).toString('hex')}`)
      return payload ? -magnitude : magnitude
    }
    case REGEXP:
      return new RegExp(payload as string, node[3] as string)
    case UTF16:
      return (payload as Buffer).toString('utf16le')
    case ENTRIES:
      return Object.fromEntries(mapOf(node))
    case NULL_PROTOTYPE:
      return Object.setPrototypeOf(payload, null)
    default:
      return binaryOf(node[1] as number, payload as Buffer)
  }
}

function mapOf(node: unknown[]): Map<unknown, unknown> {
  const map = new Map()
  for (let i = 2; i < node.length; i += 2) map.set(node[i], node[i + 1])
  return map
}

function binaryOf(tag: number, bytes: Buffer): unknown {
  const name: string | undefined = BINARY_TYPES[tag - FIRST_BINARY]
  if (name === undefined) throw new Error(`the value has the unknown tag ${tag}; upgrade cairnkv`)
  // The Buffer's memory may belong to another realm, where `instanceof ArrayBuffer` would not hold.
  if (name === 'ArrayBuffer') return new Uint8Array(bytes).buffer
  const View: (new (buffer: ArrayBufferLike) => unknown) | undefined = Reflect.get(globalThis, name)
  if (View === undefined) throw new Error(`the value holds a ${name}; read it on a Node that has that type`)
  // msgpackr has copied the bytes into an ArrayBuffer of exactly their size.
  return new View(bytes.buffer)
}
