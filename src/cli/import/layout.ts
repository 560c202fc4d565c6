// Finds a table's separator and header in its first lines.
import { parse } from 'csv-parse/sync'
import { badValue, preview } from '../notation.js'
import { countLineBreaks, isSameName } from './row.js'

interface Hints {
  key: string | undefined
  delimiter: string | undefined
  headerLine: number | undefined
}

export interface Layout {
  delimiter: string
  headerLine: number
  /** Whether a space follows every separator of the header, as in a file that was typed or aligned. */
  isPadded: boolean
}

interface LayoutGuess extends Layout {
  hasKey: boolean
  isTable: boolean
  /** How many rows are as wide as the header. */
  agreeing: number
}

const DELIMITERS = [',', ';', '\t', '|']
const LINES_TO_SNIFF = 200

export function findLayout(sample: string, hints: Hints): Layout {
  const declared = /^"?sep=(.)"?[,;\t]*\n/i.exec(sample)?.[1]
  const known = hints.delimiter ?? declared
  const text = declared ? sample.slice(sample.indexOf('\n')) : sample
  let best = (known ? [known] : DELIMITERS).map((delimiter) => read(text, delimiter, hints))
  for (const measure of ['hasKey', 'isTable', 'agreeing'] as const) {
    // One column reads the same under every separator that it lacks.
    if (measure === 'agreeing' && !best[0].isTable) return best[0]
    const most = Math.max(...best.map((guess) => Number(guess[measure])))
    best = best.filter((guess) => Number(guess[measure]) === most)
  }
  if (best.length === 1) return best[0]
  const choices = best.map(({ delimiter }) => preview(delimiter)).join(' or ')
  throw badValue(`the cells could be separated by ${choices}; say which with --delimiter`)
}

function read(text: string, delimiter: string, { key, headerLine }: Hints): LayoutGuess {
  const parsed = parse(text, {
    delimiter,
    record_delimiter: '\n',
    relax_column_count: true,
    relax_quotes: true,
    skip_records_with_error: true,
    to: LINES_TO_SNIFF + (headerLine ?? 0),
  })
  let next = 1
  const rows = parsed
    .map((cells) => {
      const line = next
      next += 1 + countLineBreaks(cells.join(''))
      return { line, cells, filled: cells.filter((cell) => cell.trim() !== '').length }
    })
    .filter(({ line, filled }) => filled > 0 && line >= (headerLine ?? 1))
  type Candidate = (typeof rows)[number]
  const namesKey = ({ cells }: Candidate): boolean =>
    key !== undefined && cells.some((cell) => isSameName(cell.replace(/^\s*"(.*)"\s*$/, '$1'), key))
  // A title fills only its first cell. Where most rows do, the table has one column and no title shows.
  const isWide = ({ cells, filled }: Candidate): boolean => filled > 1 || cells[0].trim() === ''
  const firstWide = rows.filter(isWide).length * 2 > rows.length ? rows.find(isWide) : undefined
  const isAboveTable = (row: Candidate): boolean =>
    rows.every(({ line, cells }) => line < row.line || cells.length === row.cells.length)
  const shaped = firstWide ?? rows.find((row) => isWide(row) && row !== rows.at(-1) && isAboveTable(row))
  // Below a row as full as itself, the key's name is just a cell, and passing over that row would lose data.
  const named = rows.find(namesKey)
  const isFirst =
    named && rows.every(({ line, filled }) => line >= named.line || filled < Math.max(named.filled, 2))
  const header = (headerLine ? undefined : isFirst ? named : shaped) ?? rows.at(0)
  const cells = header?.cells ?? []
  return {
    delimiter,
    headerLine: header?.line ?? headerLine ?? 1,
    isPadded: cells.length > 1 && cells.slice(1).every((cell) => cell.startsWith(' ')),
    hasKey: header !== undefined && namesKey(header),
    isTable: cells.length > 1,
    agreeing: rows.filter((row) => row.cells.length === cells.length).length,
  }
}
