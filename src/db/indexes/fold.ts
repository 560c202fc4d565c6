// The case folding of an index with `fold: 'case'`. The addon has the tables, so every host gives the same result.
import limits from '../../../limits.json'
import { lastResponse, scratch, send } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'

const NOT_ASCII = /[\u0080-\uffff]/
/** Composition shrinks no text by as much as this, so a longer one is too large for an index anyway. */
const MAX_LENGTH = 16 * limits.keyBytes

/** Folds a string, and gives anything else as it is. */
export function foldCase<Part>(part: Part): Part | string {
  if (typeof part !== 'string') return part
  if (!NOT_ASCII.test(part)) return part.toLowerCase()
  // No index holds half of a surrogate pair, which UTF-8 would turn into a character.
  if (part.length > MAX_LENGTH || !part.isWellFormed()) return part
  const length = send(scratch.begin(Request.FoldCase, Mode.Here, 0).raw(Buffer.from(part)))
  return lastResponse().buffer.toString('utf8', 0, length)
}
