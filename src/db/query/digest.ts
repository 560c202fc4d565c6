// Names a value by its content, in a string of bounded size.
import { createHash } from 'node:crypto'
import { types } from 'node:util'
import limits from '../../../limits.json'
import { isPlain } from '../../util/clone.js'
import { CairnError } from '../../util/errors.js'
import { show } from '../../util/options.js'

/** About the size of a hash, which shorter content is spared. */
const MAX_PLAIN_CHARACTERS = 48

/** Equal for values with the same content, whatever the order of their fields, Map entries or Set items. */
export function digestOf(value: unknown): string {
  const text = spell(value, 0)
  if (text.length <= MAX_PLAIN_CHARACTERS) return text
  // UTF-8 would turn every lone surrogate into the same character.
  return `#${createHash('sha256').update(text, 'utf16le').digest('base64')}`
}

/** Every spelling shows where it ends, so those of different values never join into the same text. */
function spell(value: unknown, depth: number): string {
  if (typeof value === 'string') return `"${value.length}:${value}`
  if (typeof value === 'function' || typeof value === 'symbol') throw incomparable(value, 'has no content')
  if (typeof value !== 'object' || value === null) return `${(typeof value).slice(0, 2)}${value};`
  if (depth > limits.valueDepth) throw incomparable(value, 'is nested too deep or contains itself')
  return spellObject(value, (item) => spell(item, depth + 1))
}

function spellObject(value: object, inner: (item: unknown) => string): string {
  const unordered = (items: unknown[]): string => items.map(inner).sort().join('')
  const pairs = (entries: [unknown, unknown][]): string =>
    entries
      .map(([name, item]) => inner(name) + inner(item))
      .sort()
      .join('')
  if (Array.isArray(value)) return `[${Array.from(value, inner).join('')}]`
  if (isPlain(value)) return `{${pairs(Object.entries(value))}}`

  const tagged = (content: string): string => `<${Object.prototype.toString.call(value).slice(8)}${content}>`
  if (types.isDate(value)) return tagged(inner(value.getTime()))
  if (types.isSet(value)) return tagged(unordered([...value]))
  if (types.isMap(value)) return tagged(pairs([...value]))
  if (types.isRegExp(value)) return tagged(inner(String(value)))
  if (types.isBoxedPrimitive(value)) return tagged(inner(value.valueOf()))
  if (types.isNativeError(value)) return tagged(inner([value.name, value.message, value.cause, { ...value }]))
  if (types.isAnyArrayBuffer(value)) return tagged(inner(Buffer.from(value).toString('latin1')))
  if (ArrayBuffer.isView(value))
    return tagged(inner(Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('latin1')))
  if ('toJSON' in value && typeof value.toJSON === 'function') return tagged(inner(value.toJSON()))
  const fields = Object.entries(value)
  // Its state is private, and all such objects would count as one.
  if (fields.length === 0) throw incomparable(value, 'has neither fields nor toJSON')
  return `{${pairs(fields)}}`
}

function incomparable(value: unknown, problem: string): CairnError {
  return new CairnError(
    'INVALID_VALUE',
    `distinct cannot compare ${show(value)}, which ${problem}; give it a field, or a function that returns plain data`,
  )
}
