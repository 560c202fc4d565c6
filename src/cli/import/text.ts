// The one place where a file's bytes become text. What comes out has no byte-order mark, and only \n ends a line.
import { TextDecoder } from 'node:util'
import { invalidOption } from '../../util/options.js'
import { badValue } from '../notation.js'
import { badLine, countLineBreaks } from './row.js'

const NOT_TEXT = [
  ['504b0304', 'a workbook or a zip file; save the sheet as CSV'],
  ['d0cf11e0', 'a workbook; save the sheet as CSV'],
  ['1f8b', 'compressed; pipe it through gunzip, and give - as the file'],
  ['fffe0000', 'UTF-32; save it as UTF-8'],
  ['0000feff', 'UTF-32; save it as UTF-8'],
]
const BYTE_ORDER_MARKS = [
  ['efbbbf', 'utf-8'],
  ['fffe', 'utf-16le'],
  ['feff', 'utf-16be'],
]
const BYTES_TO_SNIFF = 512

/** Takes pieces until their length is `length` or they end. `all` gives every piece, those included. */
export async function peek<Piece extends { length: number }>(
  source: AsyncIterable<Piece>,
  length: number,
): Promise<{ head: Piece[]; all: AsyncIterable<Piece> }> {
  const iterator = source[Symbol.asyncIterator]()
  const head: Piece[] = []
  for (let taken = 0; taken < length;) {
    const next = await iterator.next()
    if (next.done) break
    head.push(next.value)
    taken += next.value.length
  }
  async function* all(): AsyncGenerator<Piece> {
    yield* head
    yield* { [Symbol.asyncIterator]: () => iterator }
  }
  return { head, all: all() }
}

export async function* decode(
  bytes: AsyncIterable<Buffer>,
  given: string | undefined,
): AsyncGenerator<string> {
  const { head, all } = await peek(bytes, BYTES_TO_SNIFF)
  const decoder = decoderFor(Buffer.concat(head).subarray(0, BYTES_TO_SNIFF), given)
  let [line, before, isStart, afterReturn] = [1, Buffer.alloc(0) as Buffer, true, false]
  const read = (chunk?: Buffer): string => {
    try {
      // Streaming also avoids a shortcut of some Node versions that reads windows-1252 as Latin-1.
      return decoder.decode(chunk, { stream: chunk !== undefined })
    } catch {
      throw undecodable(decoder.encoding, line, before, chunk)
    }
  }
  for await (const chunk of all) {
    let text = read(chunk)
    before = chunk.subarray(-3)
    if (text === '') continue
    if (isStart) text = text.replace(/^\ufeff+/, '')
    if (afterReturn && text.startsWith('\n')) text = text.slice(1)
    isStart &&= text === ''
    afterReturn = text.endsWith('\r')
    // Concatenated files have a byte-order mark where each file began.
    text = text.replace(/\r\n?/g, '\n').replaceAll('\n\ufeff', '\n')
    const zero = text.indexOf('\0')
    if (zero >= 0)
      throw badLine(
        line + countLineBreaks(text.slice(0, zero)),
        'a zero byte shows that this is not plain text; save it as UTF-8, or give --encoding',
      )
    line += countLineBreaks(text)
    yield text
  }
  yield read()
}

function decoderFor(start: Buffer, given: string | undefined): TextDecoder {
  const hex = start.toString('hex', 0, 4)
  const other = NOT_TEXT.find(([magic]) => hex.startsWith(magic))
  if (other) throw badValue(`the file is ${other[1]}`)
  const encoding =
    BYTE_ORDER_MARKS.find(([mark]) => hex.startsWith(mark))?.[1] ?? given ?? guessEncoding(start)
  try {
    return new TextDecoder(encoding, { fatal: true, ignoreBOM: true })
  } catch {
    throw invalidOption(
      `the encoding "${encoding}" is not known; use a name such as windows-1252 or shift_jis`,
    )
  }
}

/** In UTF-16 every separator and line break has a zero byte, always on the same side. */
function guessEncoding(start: Buffer): string {
  const zeros = [0, 0]
  start.forEach((byte, at) => (zeros[at % 2] += Number(byte === 0)))
  if (Math.abs(zeros[0] - zeros[1]) * 16 <= start.length) return 'utf-8'
  return zeros[1] > zeros[0] ? 'utf-16le' : 'utf-16be'
}

/** Nothing in a file says which code page it has, and a wrong one reads without an error. So the user must say. */
function undecodable(encoding: string, line: number, before: Buffer, chunk: Buffer = Buffer.alloc(0)): Error {
  // A character may have begun in the chunk before.
  const lead = encoding === 'utf-8' ? before.findLastIndex((byte) => byte >= 0xc0 || byte < 0x80) : -1
  const carried = before[lead] >= 0xc0 ? before.subarray(lead) : Buffer.alloc(0)
  const lossy = new TextDecoder(encoding).decode(Buffer.concat([carried, chunk]), { stream: true })
  const lines = lossy.slice(0, Math.max(lossy.indexOf('\ufffd'), 0)).split(/\r\n?|\n/)
  return badLine(
    line + lines.length - 1,
    `the bytes after ${JSON.stringify(lines.at(-1)?.slice(-30))} are not ${encoding.toUpperCase()}; name the file's code page, such as --encoding windows-1252 (Western), windows-1250 (Central European) or windows-1251 (Cyrillic)`,
  )
}
