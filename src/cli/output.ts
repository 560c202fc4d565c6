// Everything that is printed passes through here. Results go to standard output, and the rest to standard error.
import type { Readable, Writable } from 'node:stream'
import { hasCode } from '../util/errors.js'

type OutputStream = Writable & { isTTY?: boolean; columns?: number }

export interface Io {
  stdin(): Readable
  stdout: OutputStream
  stderr: OutputStream
  catchInterrupt(): AbortSignal
}

type Rows<Row> = Iterable<Row> | AsyncIterable<Row>

const WRITE_CHARS = 1 << 16
const ROWS_TO_MEASURE = 100
const MAX_COLUMN_WIDTH = 48
const REDRAW_MS = 100
const BAR_CHARS = 24
const UNPRINTABLE = /[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu

/** Spells out what could drive a terminal or reorder its text. The escapes are JSON's, so JSON keeps its meaning. */
export function printable(text: string, except = ''): string {
  return text.replace(UNPRINTABLE, (char) =>
    except.includes(char) ? char : `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

export const formatCount = (count: number): string => count.toLocaleString('en-US')

export class Output {
  isJson = false
  /** Whether the reader of standard output has gone. */
  isClosed = false
  readonly #io: Io
  readonly #passwords: string[]
  #drawnAt: number | undefined
  #ticker: NodeJS.Timeout | undefined

  constructor(io: Io, argv: string[]) {
    this.#io = io
    this.#passwords = argv.flatMap((arg) => /:\/+[^:/]*(:.+@)/s.exec(arg)?.[1] ?? [])
    io.stdout.on('error', (error) => this.#noteFailure(error))
    // With standard error gone there is nowhere to complain, and the work should still finish.
    io.stderr.on('error', () => {})
  }

  get isTerminal(): boolean {
    return this.#io.stdout.isTTY === true
  }

  /** Resolves once the data is taken, so a slow reader slows the command and nothing piles up. */
  write(data: string | Uint8Array): Promise<void> {
    let safe = data
    if (this.isTerminal) {
      this.endProgress()
      const text = typeof data === 'string' ? data : Buffer.from(data).toString()
      safe = printable(text, '\n\t')
    }
    return new Promise((resolve, reject) => {
      this.#io.stdout.write(safe, (error) => {
        if (!error) return resolve()
        this.#noteFailure(error)
        reject(error)
      })
    })
  }

  async lines(lines: Rows<string>, end = '\n'): Promise<void> {
    let text = ''
    for await (const line of lines) {
      text += line + end
      if (text.length < WRITE_CHARS) continue
      await this.write(text)
      text = ''
    }
    if (text) await this.write(text)
  }

  json(value: unknown): Promise<void> {
    return this.write(`${printable(JSON.stringify(value))}\n`)
  }

  /** The outcome of a command: `facts` with `--json`, else a sentence. */
  result(facts: object, sentence: string): Promise<void> {
    return this.isJson ? this.json(facts) : this.write(`${printable(sentence)}\n`)
  }

  /** Aligned under a header on a terminal, and elsewhere bare with tabs between the cells. */
  table(header: string[], rows: Rows<string[]>): Promise<void> {
    return this.lines(this.isTerminal ? aligned(header, rows) : tabbed(rows))
  }

  /** A line on standard error. Messages may quote arguments, so passwords are taken out here. */
  note(message: string): void {
    this.endProgress()
    const hidden = this.#passwords
      .reduce((text, password) => text.replaceAll(password, ':***@'), message)
      .replace(/(:\/+[^\s:/]*:)\S+@/g, '$1***@')
      .replace(/(password=)[^\s&]+/gi, '$1***')
    this.#io.stderr.write(`${printable(hidden)}\n`)
  }

  progress(label: string, done: number, total?: number): void {
    if (!total) return this.#draw(`${label} ${formatCount(done)}`)
    const share = Math.min(done / total, 1)
    const bar = '#'.repeat(Math.round(share * BAR_CHARS)).padEnd(BAR_CHARS, '-')
    this.#draw(`${label} [${bar}] ${Math.floor(share * 100)}%`)
  }

  /** Counts seconds, for work that cannot say how far it is. */
  showTime(label: string): void {
    const start = performance.now()
    const draw = (): void => this.#draw(`${label} ${Math.round((performance.now() - start) / 1000)} s`)
    this.#ticker = setInterval(draw, 1000).unref()
  }

  endProgress(): void {
    clearInterval(this.#ticker)
    if (this.#drawnAt !== undefined) this.#io.stderr.write('\r\x1b[K')
    this.#drawnAt = undefined
  }

  #draw(line: string): void {
    const { stderr } = this.#io
    if (!stderr.isTTY || performance.now() - (this.#drawnAt ?? -Infinity) < REDRAW_MS) return
    this.#drawnAt = performance.now()
    stderr.write(`\r${line.slice(0, (stderr.columns || 80) - 1)}\x1b[K`)
  }

  #noteFailure(error: Error): void {
    // Windows reports a closed pipe as EOF, and a socket as a reset.
    if (hasCode(error, 'EPIPE', 'EOF', 'ECONNRESET')) this.isClosed = true
  }
}

async function* tabbed(rows: Rows<string[]>): AsyncGenerator<string> {
  for await (const row of rows) yield row.map((cell) => printable(cell)).join('\t')
}

/** The first rows set the widths, so that a table of any length streams. */
async function* aligned(header: string[], rows: Rows<string[]>): AsyncGenerator<string> {
  const first = [header]
  let widths: number[] | undefined
  const pad = (row: string[]): string =>
    row
      .map((cell, at) => cell.padEnd(widths?.[at] ?? 0))
      .join('  ')
      .trimEnd()
  const measured = (): string[] => {
    widths = header.map((_, at) =>
      Math.min(MAX_COLUMN_WIDTH, Math.max(...first.map((row) => row[at].length))),
    )
    return first.map(pad)
  }
  for await (const row of rows) {
    const cells = row.map((cell) => printable(cell))
    if (widths) yield pad(cells)
    else if (first.push(cells) > ROWS_TO_MEASURE) yield* measured()
  }
  if (!widths) yield* measured()
}
