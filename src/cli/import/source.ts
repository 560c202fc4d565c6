// From a file of any format to records with their keys.
import { extname } from 'node:path'
import limits from '../../../limits.json'
import type { Key } from '../../db/index.js'
import type { Json } from '../../layers/shared/exact-json.js'
import { invalidOption } from '../../util/options.js'
import type { Invocation } from '../invocation.js'
import {
  badValue,
  preview,
  fromExact,
  type KeyType,
  keyTypeOf,
  parseKey,
  VERSION_COLUMN,
} from '../notation.js'
import { atLine, findName, type Row } from './row.js'
import { decode, peek } from './text.js'

export interface ImportRecord {
  line: number
  size: number
  /** Missing when the store is to generate the key. */
  key?: Key
  value: unknown
  expiresAt?: number
  /** Missing when the file does not say, and the value is to have the shape of the store's version. */
  storeVersion?: number
}

const FORMATS = ['csv', 'tsv', 'json', 'jsonl'] as const
const CHARS_TO_SNIFF = 1 << 16

export async function* readRecords(
  call: Invocation,
  bytes: AsyncIterable<Buffer>,
): AsyncGenerator<ImportRecord> {
  const [field, type, given] = [call.text('key'), keyTypeOf(call), call.choice('format', FORMATS)]
  if (type && field === undefined) throw invalidOption('--key-type says how to read --key; give that too')
  const { head, all } = await peek(decode(bytes, call.text('encoding')), CHARS_TO_SNIFF)
  const sample = head.join('')
  const format = given ?? formatOf(call.args[2], sample)
  const isTable = format === 'csv' || format === 'tsv'
  const misplaced = ['delimiter', 'header-line', 'numbers', 'totals', 'trim'].find(
    (name) => name in call.options,
  )
  if (misplaced && !isTable) throw invalidOption(`--${misplaced} is for CSV and TSV; leave it out`)
  const rows = isTable
    ? (await import('./table.js')).readTable(call, all, sample)
    : (await import('./json.js')).readJson(all, format === 'json')

  let isExport: boolean | undefined
  for await (const { line, size, fields } of rows) {
    isExport ??= !isTable && field === undefined && isExported(fields)
    try {
      const version = isTable && takeVersion(fields)
      if (field !== undefined) yield { line, size, ...version, ...keyed(fields, field, type, isTable) }
      else yield { line, size, ...version, ...(isExport ? exported(fields) : { value: fields }) }
    } catch (error) {
      throw atLine(line, error)
    }
  }
}

function formatOf(file: string, sample: string): (typeof FORMATS)[number] {
  const extension = extname(file).slice(1).toLowerCase().replace('ndjson', 'jsonl')
  return FORMATS.find((format) => format === extension) ?? (/^\s*([[{]|$)/.test(sample) ? 'jsonl' : 'csv')
}

function isExported(fields: Row['fields']): boolean {
  return /^(expiresAt,)?key,(storeVersion,)?value$/.test(Object.keys(fields).sort().join())
}

function checkVersion(given: unknown): number {
  if (Number.isInteger(given) && Number(given) >= 1 && Number(given) <= limits.storeVersion)
    return Number(given)
  throw badValue(
    `the store version is ${preview(given)}; give a whole number from 1 to ${limits.storeVersion}`,
  )
}

/** Removes the column that `export` adds to a table for the records' versions. */
function takeVersion(fields: Row['fields']): Pick<ImportRecord, 'storeVersion'> {
  if (!Object.hasOwn(fields, VERSION_COLUMN)) return {}
  const storeVersion = checkVersion(Number(fields[VERSION_COLUMN]))
  delete fields[VERSION_COLUMN]
  return { storeVersion }
}

function exported(fields: Row['fields']): Pick<ImportRecord, 'key' | 'value' | 'expiresAt' | 'storeVersion'> {
  if (!isExported(fields))
    throw badValue(
      'the file began as an export, and this is not {"key":…,"value":…}; correct it, or give --key',
    )
  const { key, value, expiresAt, storeVersion = 1 } = fields
  if (expiresAt !== undefined && !(Number.isInteger(expiresAt) && Number(expiresAt) < 2 ** 48))
    throw badValue(`expiresAt is ${preview(expiresAt)}; give milliseconds since the Unix epoch`)
  return {
    key: (fromExact(key as Json) ?? null) as Key,
    value: fromExact(value as Json),
    expiresAt: expiresAt as number | undefined,
    storeVersion: checkVersion(storeVersion),
  }
}

function keyed(
  fields: Row['fields'],
  field: string,
  type: KeyType | undefined,
  isTable: boolean,
): Pick<ImportRecord, 'key' | 'value'> {
  const name = Object.hasOwn(fields, field) ? field : findName(Object.keys(fields), field, '--key')
  const found = fields[name]
  if (found === null || (typeof found === 'string' && found.trim() === ''))
    throw badValue(`the key ${preview(name)} is empty; fill it in, or remove the row`)
  if (isTable && typeof found === 'string' && found !== found.trim())
    throw badValue(`the key ${preview(found)} has spaces around it; remove them, or give --trim`)
  const text = typeof found === 'string' ? found : JSON.stringify(found)
  // The field takes the spelling of --key, so that the records do not depend on that of the file.
  const renamed = ([each, value]: [string, unknown]): [string, unknown] => [
    each === name ? field : each,
    value,
  ]
  return {
    key: type ? parseKey(text, type) : (found as Key),
    value: name === field ? fields : Object.fromEntries(Object.entries(fields).map(renamed)),
  }
}
