// The columns that people query. They are a view of the value and are never read back, so they may lose detail.
import { isDate } from 'node:util/types'
import { print, typeOf } from '../shared/exact-json.js'

type SqlType = 'text' | 'double precision' | 'boolean'
export type Cell = string | number | null

/** With at most this many columns, a row fits PostgreSQL's page whatever it holds. */
export const MAX_COLUMNS = 200
const MAX_DEPTH = 8
/** Leaves room in PostgreSQL's 63 bytes for a number, and for the mark of a primary key. */
const NAME_BYTES = 48
export const SYSTEM_COLUMNS = ['tableoid', 'xmin', 'cmin', 'xmax', 'cmax', 'ctid']

interface Field {
  path: string[]
  type: SqlType
  cell: Cell | boolean
}

/** Lower-case letters, digits and inner underscores, which neither SQL nor Kysely reads anything into. */
export function freeName(text: string, taken: readonly string[], prefix = ''): string {
  const words = text.toLowerCase().match(/[\p{L}\p{N}]+/gu) ?? ['unnamed']
  let stem = ''
  for (const letter of (prefix + words.join('_')).replace(/^(?=(sqlite|pg)(_|$))/, 'x_')) {
    if (Buffer.byteLength(stem + letter) > NAME_BYTES) break
    stem += letter
  }
  let name = stem
  for (let number = 2; taken.includes(name); number++) name = `${stem}_${number}`
  return name
}

/** PostgreSQL's text holds neither NUL nor half of a surrogate pair. */
export const asText = (text: string): string => text.toWellFormed().replaceAll('\0', '\uFFFD')

export function* fieldsOf(value: unknown, path: string[] = []): Generator<Field> {
  if (value === null || value === undefined) return
  if (typeOf(value) === 'Object' && path.length < MAX_DEPTH) {
    for (const [name, inner] of Object.entries(value)) yield* fieldsOf(inner, [...path, name])
  } else if (typeof value === 'number') {
    yield { path, type: 'double precision', cell: Number.isNaN(value) ? null : value }
  } else if (typeof value === 'boolean') {
    yield { path, type: 'boolean', cell: value }
  } else {
    yield { path, type: 'text', cell: textOf(value) }
  }
}

function textOf(value: unknown): Cell {
  if (typeof value === 'string' || typeof value === 'bigint') return asText(String(value))
  return isDate(value) ? value.toJSON() : print(value)
}
