// CSV and TSV. Every cell stays text, unless its column was asked for as numbers.
import { pipeline, Readable } from 'node:stream'
import { CsvError, parse } from 'csv-parse'
import { invalidOption } from '../../util/options.js'
import type { Invocation } from '../invocation.js'
import { badValue, preview, parseNumber } from '../notation.js'
import { findLayout, type Layout } from './layout.js'
import { atLine, badLine, countLineBreaks, findName, isSameName, MAX_ROW_CHARS, type Row } from './row.js'

/** How spreadsheets label a sum, in their commonest languages. */
const TOTALS =
  /^((grand|sub) ?)?(totals?|totale|totaal|sum|summe|summa|suma|gesamt|razem|итого|合計|合计):?$/i

/** A last row that looks like a sum may be a record or not, and only the user knows. */
export async function* readTable(
  call: Invocation,
  text: AsyncIterable<string>,
  sample: string,
): AsyncGenerator<Row> {
  const totals = call.choice('totals', ['keep', 'skip'])
  let last: Row | undefined
  for await (const row of readRows(call, text, sample)) {
    if (last) yield last
    last = row
  }
  if (!last) return
  const cells = Object.values(last.fields).map((cell) => String(cell ?? '').trim())
  const label = cells.length > 1 && cells.find((cell) => TOTALS.test(cell))
  if (!label || totals === 'keep') yield last
  else if (!totals)
    throw badLine(
      last.line,
      `${preview(label)} looks like a row of totals; give --totals skip or --totals keep`,
    )
}

async function* readRows(call: Invocation, text: AsyncIterable<string>, sample: string): AsyncGenerator<Row> {
  const key = call.text('key')
  const headerLine = call.integer('header-line', 1)
  const layout = findLayout(sample, { key, headerLine, delimiter: delimiterOf(call) })
  const above = sample.split('\n', layout.headerLine - 1).find((line) => /[^\s,;|"]/.test(line))
  if (above && !headerLine)
    call.output.note(
      `Line ${layout.headerLine} is the header; passed over what is above it: ${preview(above)}`,
    )

  let names: string[] | undefined
  let numbers: string[] = []
  for await (const { line, cells } of readCells(text, layout, call.flag('trim'))) {
    if (cells.every((cell) => cell.trim() === '')) continue
    try {
      if (names) {
        checkCells(cells, names, layout)
        yield {
          line,
          size: cells.join().length + names.join().length,
          fields: fieldsOf(cells, names, numbers),
        }
        continue
      }
      const header = (names = namesOf(cells))
      if (key !== undefined) findName(header, key, '--key')
      numbers = (call.text('numbers')?.split(',') ?? []).map((name) => findName(header, name, '--numbers'))
    } catch (error) {
      throw atLine(line, error)
    }
  }
  if (!names) throw badValue('the file has no header; put the names of the columns on its first line')
}

function delimiterOf(call: Invocation): string | undefined {
  const given = call.text('delimiter') ?? (call.text('format') === 'tsv' ? '\t' : undefined)
  if (given === 'tab' || given === '\\t') return '\t'
  if (given === undefined || /^[^"\r\n]$/u.test(given)) return given
  throw invalidOption(`--delimiter is ${preview(given)}; give one character, or tab`)
}

async function* readCells(
  text: AsyncIterable<string>,
  { delimiter, headerLine, isPadded }: Layout,
  trim: boolean,
): AsyncGenerator<{ line: number; cells: string[] }> {
  // The parser runs ahead and drops what it holds when it fails, so lines are counted as it goes.
  let next = headerLine
  const parser = parse({
    delimiter,
    record_delimiter: '\n',
    relax_column_count: true,
    trim: trim || isPadded,
    max_record_size: MAX_ROW_CHARS,
    on_record(cells: string[]) {
      const line = next
      next += 1 + countLineBreaks(cells.join(''))
      return { line, cells } as unknown as string[]
    },
  })
  try {
    yield* pipeline(Readable.from(fromLine(text, headerLine)), parser, () => {})
  } catch (error) {
    if (!(error instanceof CsvError)) throw error
    const problem = error.code.includes('QUOTE')
      ? 'a quote is out of place or never closed'
      : error.message.replace(/ at line \d+/, '')
    throw badLine(next, `${problem}; put a cell that holds quotes in quotes, and double those inside`)
  }
}

/** A title need not be valid CSV, so the parser never sees it. */
async function* fromLine(text: AsyncIterable<string>, first: number): AsyncGenerator<string> {
  let line = 1
  for await (const piece of text) {
    let start = 0
    for (; line < first && piece.includes('\n', start); line++) start = piece.indexOf('\n', start) + 1
    if (line === first) yield piece.slice(start)
  }
}

function namesOf(cells: string[]): string[] {
  const names = cells.map((cell) => cell.trim())
  while (names.at(-1) === '') names.pop()
  const twice = names.find((name, at) => name !== '' && names.indexOf(name) < at)
  if (twice === undefined) return names
  throw badValue(
    `two columns are named ${preview(twice)}; rename one, or give --header-line if this is no header`,
  )
}

function checkCells(cells: string[], names: string[], { headerLine, delimiter }: Layout): void {
  const stray = cells.findIndex((cell, at) => !names[at] && cell.trim() !== '')
  if (cells.length < names.length || stray >= names.length)
    throw badValue(
      `the header on line ${headerLine} has ${names.length} cells and this row has ${cells.length}; correct or remove the row, quote cells that hold ${preview(delimiter)}, or give --header-line`,
    )
  if (stray >= 0)
    throw badValue(
      `${preview(cells[stray])} is in column ${stray + 1}, which has no name on line ${headerLine}; name it, or give --header-line`,
    )
  if (names.length > 1 && names.every((name, at) => isSameName(name, cells[at])))
    throw badValue('the header is repeated here; remove this row')
}

function fieldsOf(cells: string[], names: string[], numbers: string[]): Row['fields'] {
  const valueOf = (name: string, cell: string): unknown => {
    if (!numbers.includes(name)) return cell
    return cell.trim() === '' ? null : parseNumber(cell.trim())
  }
  return Object.fromEntries(names.flatMap((name, at) => (name ? [[name, valueOf(name, cells[at])]] : [])))
}
