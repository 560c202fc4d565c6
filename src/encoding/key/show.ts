import { types } from 'node:util'

const SHOWN_CHARACTERS = 48
const SHOWN_BYTES = 16
const SHOWN_PARTS = 6
const SHOWN_BIGINT = 10n ** 48n

/** A short rendering of a key, valid or not, for messages. It never throws. */
export function showKey(key: unknown): string {
  try {
    if (!Array.isArray(key)) return showPart(key)
    const shown: string[] = []
    for (let i = 0; i < key.length && i < SHOWN_PARTS; i++) shown.push(showPart(key[i]))
    if (key.length > SHOWN_PARTS) shown.push(`… ${key.length} parts`)
    return `[${shown.join(', ')}]`
  } catch {
    return '<unreadable>'
  }
}

function showPart(part: unknown): string {
  switch (typeof part) {
    case 'string':
      return JSON.stringify(part.slice(0, SHOWN_CHARACTERS)) + (part.length > SHOWN_CHARACTERS ? '…' : '')
    case 'bigint':
      return part < SHOWN_BIGINT && part > -SHOWN_BIGINT ? `${part}n` : '<long bigint>'
    case 'function':
    case 'symbol':
      return `<${typeof part}>`
    case 'object':
      if (part === null) return 'null'
      if (types.isUint8Array(part)) return showBytes(part)
      if (types.isDate(part)) return `<Date ${part.toJSON() ?? 'invalid'}>`
      return `<${Object.prototype.toString.call(part).slice(8, -1).slice(0, SHOWN_CHARACTERS)}>`
    default:
      return String(part)
  }
}

function showBytes(bytes: Uint8Array): string {
  const hex = Buffer.from(bytes.subarray(0, SHOWN_BYTES)).toString('hex')
  return `<bytes ${hex}${bytes.length > SHOWN_BYTES ? '…' : ''}>`
}
