// Values that MessagePack has no form for are stored as the array [c1, tag, ...payload].

/** The byte that MessagePack leaves unused. It also leads a stored value that has a tagged part. */
export const MARK = 0xc1

export const BAD_PAYLOAD = Symbol('bad payload')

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

/** The value of a tag whose payload has been read, or `BAD_PAYLOAD` if no writer gives it that payload. */
export function untag(tag: number, payload: unknown[]): unknown {
  const count = payload.length
  if (tag === SET) return new Set(payload)
  if (tag === MAP) return count % 2 === 0 ? mapOf(payload) : BAD_PAYLOAD
  if (tag === ENTRIES) {
    const named = count % 2 === 0 && payload.every((item, i) => i % 2 === 1 || typeof item === 'string')
    return named ? Object.fromEntries(mapOf(payload)) : BAD_PAYLOAD
  }
  if (count !== (tag === UNDEFINED ? 0 : tag === BIGINT || tag === REGEXP ? 2 : 1)) return BAD_PAYLOAD
  if (tag === UNDEFINED) return undefined
  const first = payload[0]
  const last = payload[count - 1]
  switch (tag) {
    case DATE:
      return typeof first === 'number' ? new Date(first) : BAD_PAYLOAD
    case BIGINT: {
      if (typeof first !== 'boolean' || !Buffer.isBuffer(last) || last.length === 0) return BAD_PAYLOAD
      const magnitude = BigInt(`0x${last.toString('hex')}`)
      return first ? -magnitude : magnitude
    }
    case REGEXP:
      return typeof first === 'string' && typeof last === 'string' ? new RegExp(first, last) : BAD_PAYLOAD
    case UTF16:
      return Buffer.isBuffer(first) && first.length % 2 === 0 ? first.toString('utf16le') : BAD_PAYLOAD
    case NULL_PROTOTYPE:
      if (!first || Object.getPrototypeOf(first) !== Object.prototype) return BAD_PAYLOAD
      return Object.setPrototypeOf(first, null)
    default:
      return Buffer.isBuffer(first) ? binaryOf(tag, first) : BAD_PAYLOAD
  }
}

function mapOf(items: unknown[]): Map<unknown, unknown> {
  const map = new Map()
  for (let i = 0; i < items.length; i += 2) map.set(items[i], items[i + 1])
  return map
}

function binaryOf(tag: number, bytes: Buffer): unknown {
  const name: string | undefined = BINARY_TYPES[tag - FIRST_BINARY]
  if (name === undefined) throw new Error(`the value has the unknown tag ${tag}; upgrade cairnkv`)
  // The Buffer's memory may belong to another realm, where `instanceof ArrayBuffer` would not hold.
  if (name === 'ArrayBuffer') return new Uint8Array(bytes).buffer
  const View: (new (buffer: ArrayBufferLike) => unknown) | undefined = Reflect.get(globalThis, name)
  if (View === undefined) throw new Error(`the value holds a ${name}; read it on a Node that has that type`)
  // The reader has copied the bytes into an ArrayBuffer of exactly their size.
  return new View(bytes.buffer)
}
