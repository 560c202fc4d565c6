// JSON and JSON Lines: an array of objects, or objects one after another.
import { Tokenizer, TokenParser, TokenType } from '@streamparser/json'
import { CairnError, messageOf } from '../../util/errors.js'
import { badValue, preview, parseNumber } from '../notation.js'
import { atLine, badLine, MAX_ROW_CHARS, type Row } from './row.js'

class ExactTokenizer extends Tokenizer {
  constructor() {
    super({ stringBufferSize: 1 << 16 })
    // The tokenizer's own decoder drops a U+FEFF that starts a string, which would change a key.
    const { bufferedString } = this as unknown as { bufferedString: { decoder: unknown } }
    bufferedString.decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })
  }

  protected override parseNumber(text: string): number {
    return parseNumber(text)
  }
}

/** Feeds the tokenizer one line at a time, so that it knows on which line each record starts. */
class JsonRowReader {
  readonly rows: Row[] = []
  isArray = false
  #line = 1
  #start = 1
  #startOffset = 0
  #offset = 0
  #unfinishedChars = 0
  #parser: TokenParser | undefined
  /** The names seen so far in each open object or array. */
  readonly #open: Set<unknown>[] = []
  readonly #tokenizer = new ExactTokenizer()

  constructor() {
    let previous: unknown
    this.#tokenizer.onToken = (found) => {
      const { token, value, offset } = found
      const parser = (this.#parser ??= this.#begin(token === TokenType.LEFT_BRACKET))
      this.#offset = offset
      if (this.#open.length <= Number(this.isArray)) [this.#start, this.#startOffset] = [this.#line, offset]
      if (token === TokenType.LEFT_BRACE || token === TokenType.LEFT_BRACKET) this.#open.push(new Set())
      if (token === TokenType.RIGHT_BRACE || token === TokenType.RIGHT_BRACKET) this.#open.pop()
      if (token === TokenType.COLON) {
        if (this.#open.at(-1)?.has(previous))
          throw badValue(`the field ${preview(previous)} is there twice; keep one`)
        this.#open.at(-1)?.add(previous)
      }
      previous = value
      parser.write(found)
    }
  }

  write(text: string): void {
    for (const piece of text.split(/(?<=\n)/)) {
      this.#unfinishedChars += piece.length
      this.#attempt(() => this.#tokenizer.write(piece))
      if (this.#unfinishedChars > MAX_ROW_CHARS)
        throw badLine(this.#start, 'the record is too large; the file must be a list of records')
      if (piece.endsWith('\n')) this.#line++
    }
  }

  end(): void {
    if (this.#open.length > 0)
      throw badLine(this.#start, 'the file ends before this is closed; check that it was saved whole')
    this.#attempt(() => this.#tokenizer.end())
  }

  #begin(isArray: boolean): TokenParser {
    this.isArray = isArray
    const parser = new TokenParser(
      isArray ? { paths: ['$.*'], keepStack: false } : { paths: ['$'], separator: '' },
    )
    parser.onValue = ({ value }) => {
      if (typeof value !== 'object' || value === null || Array.isArray(value))
        throw badValue(`${preview(value)} is not an object; write each record like {"id":"a"}`)
      this.rows.push({ line: this.#start, size: this.#offset - this.#startOffset, fields: value })
      this.#unfinishedChars = 0
    }
    return parser
  }

  #attempt(step: () => void): void {
    try {
      step()
    } catch (error) {
      if (error instanceof CairnError) throw atLine(this.#line, error)
      const found = messageOf(error).replace(/ (at (chunk )?position|in state) .*/s, '')
      const isInside = this.#start < this.#line && this.#open.length > Number(this.isArray)
      const where = isInside ? `the record that starts on line ${this.#start}` : 'it'
      throw badLine(this.#line, `this is not JSON (${found}); correct ${where}`)
    }
  }
}

/** With `wantsArray`, a lone object is refused: it may be a record, a wrapper around the list, or a map by key. */
export async function* readJson(text: AsyncIterable<string>, wantsArray: boolean): AsyncGenerator<Row> {
  const reader = new JsonRowReader()
  let isList = !wantsArray
  for await (const piece of text) {
    reader.write(piece)
    isList ||= reader.isArray || reader.rows.length > 1
    if (isList) yield* reader.rows.splice(0)
  }
  reader.end()
  const [lone] = reader.rows
  if (!isList && !lone)
    throw badValue('the file is empty; check that it was saved whole, or write [] for no records')
  if (lone)
    throw badLine(
      lone.line,
      `the file is one object, with the fields ${preview(Object.keys(lone.fields))}; make it an array of records, or give --format jsonl if it is one record`,
    )
}
