// Keys and values as text. A type is never guessed: it comes from an option, or from the JSON.
import type { Entry, Key, ScanOptions } from '../db/index.js'
import { fromJson, type Json, print, toJson } from '../layers/shared/exact-json.js'
import { CairnError, messageOf } from '../util/errors.js'
import type { Invocation } from './invocation.js'
import { printable } from './output.js'

const KEY_TYPES = ['text', 'number', 'bigint', 'json'] as const
export type KeyType = (typeof KEY_TYPES)[number]

export const keyTypeOf = (call: Invocation): KeyType | undefined => call.choice('key-type', KEY_TYPES)
export const badValue = (message: string): CairnError => new CairnError('INVALID_VALUE', message)
export const printExact = (value: unknown): string => printable(print(value))

/** A value as exact JSON, cut short for a message. */
export function preview(value: unknown): string {
  const text = printExact(value)
  return text.length > 100 ? `${text.slice(0, 100).toWellFormed()}…` : text
}

export function recordLine({ key, value, expiresAt, storeVersion = 1 }: Entry<unknown>): string {
  const version = storeVersion === 1 ? '' : `,"storeVersion":${storeVersion}`
  return `{"key":${printExact(key)},"value":${printExact(value)}${expiresAt === undefined ? '' : `,"expiresAt":${expiresAt}`}${version}}`
}

/** A number as JSON spells it. A whole one that a double would round, such as a 64-bit id, is refused. */
export function parseNumber(text: string): number {
  if (!/^-?(0|[1-9]\d*)(\.\d+)?(e[+-]?\d+)?$/i.test(text))
    throw badValue(`${preview(text)} is not a plain number; write it like 1234.5, or keep it as text`)
  const number = Number(text)
  const isRounded = (): boolean =>
    /^-?\d{16,}$/.test(text) && String(number) !== text && BigInt(number) !== BigInt(text)
  if (Number.isFinite(number) && !isRounded()) return number
  throw badValue(`${text.slice(0, 100)} would become ${number} as a number; keep it as text, in quotes`)
}

/** Reads what `printExact` wrote. A tag must be spelled exactly as it prints, so that a typo cannot change the data. */
export function fromExact(json: Json): unknown {
  const text = JSON.stringify(json)
  if (!text.includes('"$')) return json
  const remedy = 'write tags as export does, and a field whose name starts with $ with a second $'
  let value: unknown
  try {
    value = fromJson(json)
  } catch (error) {
    throw badValue(`${messageOf(error)}; ${remedy}`)
  }
  if (text.startsWith('{"$v8":') || JSON.stringify(toJson(value)) === text) return value
  throw badValue(`${text.slice(0, 100)} would be read as ${preview(value)}; ${remedy}`)
}

export function parseExact(text: string, remedy: string): unknown {
  let json: Json
  try {
    json = JSON.parse(text) as Json
  } catch {
    throw badValue(`${preview(text)} is not JSON; ${remedy}`)
  }
  for (const [token] of text.matchAll(/"(?:[^"\\]|\\.)*"|-?\d[\d.e+-]*/gi))
    if (!token.startsWith('"')) parseNumber(token)
  return fromExact(json)
}

export function parseKey(text: string, type: KeyType = 'text'): Key {
  if (type === 'text') return text
  if (type === 'number') return parseNumber(text)
  if (type === 'json') return parseExact(text, 'write a key like ["ada",7]') as Key
  if (/^-?(0|[1-9]\d*)$/.test(text)) return BigInt(text)
  throw badValue(`${preview(text)} is not a bigint; write digits only, with no leading zero`)
}

export function rangeOf(call: Invocation): ScanOptions<Key> {
  const type = keyTypeOf(call)
  const bounds = ['prefix', 'gt', 'gte', 'lt', 'lte'].flatMap((name) => {
    const text = call.text(name)
    if (text === undefined) return []
    const key = parseKey(text, type)
    // Only text and bytes can match in part; any other prefix is a whole key part.
    return [[name, name === 'prefix' && !['string', 'object'].includes(typeof key) ? [key] : key]]
  })
  return { ...Object.fromEntries(bounds), reverse: call.flag('reverse'), limit: call.integer('limit', 0) }
}

/** The column of a CSV export that holds each record's version, once its store has moved past version 1. */
export const VERSION_COLUMN = '$storeVersion'
