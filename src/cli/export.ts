import type { Entry } from '../db/index.js'
import { isPlain } from '../util/clone.js'
import { invalidOption, isObject } from '../util/options.js'
import type { Invocation } from './invocation.js'
import { badValue, printExact, rangeOf, recordLine, VERSION_COLUMN } from './notation.js'
import { withCollection } from './records.js'

/** The most columns that a spreadsheet can show. */
const MAX_COLUMNS = 16_384

type Pass = (label: string) => AsyncIterable<Entry<unknown>>

export function exportStore(call: Invocation): Promise<void> {
  const { output } = call
  const isCsv = call.choice('format', ['jsonl', 'csv']) === 'csv'
  if (isCsv && output.isJson) throw invalidOption('--json and --format csv disagree; give one')
  if (!isCsv && call.flag('bom')) throw invalidOption('--bom is for CSV; add --format csv')
  const range = rangeOf(call)
  return withCollection(call, async (from, db) => {
    const total = (await db.stats()).stores.find(({ name }) => name === call.args[1])?.records
    const pass: Pass = async function* (label) {
      let done = 0
      for await (const entry of from.records(range)) {
        if (done++ % 1000 === 0 && !output.isTerminal) output.progress(label, done, total)
        yield entry
      }
    }
    if (!isCsv) return output.lines(jsonLines(pass))
    await output.lines(csvLines(pass, call.flag('bom')), output.isTerminal ? '\n' : '\r\n')
  })
}

async function* jsonLines(pass: Pass): AsyncGenerator<string> {
  for await (const entry of pass('Exporting')) yield recordLine(entry)
}

/** Any record may add a column, so the snapshot is read twice. */
async function* csvLines(pass: Pass, hasBom: boolean): AsyncGenerator<string> {
  const names = new Set<string>()
  let hasVersions = false
  for await (const { value, storeVersion = 1 } of pass('Finding columns')) {
    hasVersions ||= storeVersion > 1
    for (const name of fieldsOf(value).keys()) names.add(name)
    if (names.size >= MAX_COLUMNS)
      throw badValue(`the records have ${MAX_COLUMNS} different fields or more; export JSON Lines instead`)
  }
  let keyName = 'key'
  while (names.has(keyName)) keyName = `_${keyName}`
  const columns = [...names]
  yield (
    (hasBom ? '\ufeff' : '') +
    [keyName, ...columns, ...(hasVersions ? [VERSION_COLUMN] : [])].map(cell).join(',')
  )
  for await (const { key, value, storeVersion } of pass('Exporting')) {
    const fields = fieldsOf(value)
    yield [key, ...columns.map((name) => fields.get(name)), ...(hasVersions ? [storeVersion] : [])]
      .map(cell)
      .join(',')
  }
}

function fieldsOf(value: unknown): Map<string, unknown> {
  return new Map(isObject(value) && isPlain(value) ? Object.entries(value) : [['value', value]])
}

function cell(value: unknown): string {
  if (value === undefined || value === null) return ''
  if (value === -Infinity) return "'-Infinity"
  if (['number', 'bigint', 'boolean'].includes(typeof value)) return String(value)
  if (value instanceof Date && !Number.isNaN(value.getTime())) return cell(value.toISOString())
  // An apostrophe stops a formula. One is also put after a semicolon, tab or line break, since a
  // spreadsheet that is set to another separator starts a cell there.
  const text = (typeof value === 'string' ? value : printExact(value)).replace(
    /(^|[;\t\r\n])(?=[ "]{0,64}[=+\-@＝＋－＠])|^(?=\s+[=+\-@]|[\t\r])/g,
    "$1'",
  )
  return /[",;\t\r\n]|^\s|\s$/.test(text) ? `"${text.replaceAll('"', '""')}"` : text
}
