// Reads a store's records a batch at a time, each with its values in one index.
import { encodeKey } from '../../encoding/key/index.js'
import type { Span } from '../../native/ops.js'
import { CairnError } from '../../util/errors.js'
import { planOf, Shape } from '../scan/plan.js'
import { after, Rows } from '../scan/rows.js'
import type { Scope } from '../store/scope.js'
import type { RawValue } from '../store/table.js'
import type { Entry } from '../store/types.js'
import { type Extractor, packValues } from './indexer.js'

const BATCH_ROWS = 1024
/** The writer holds a batch's records in memory. */
const BATCH_BYTES = 8 << 20

/** Past every key of a store. */
export const END: Buffer = Buffer.of(0xff)

export interface Visitor {
  extract: Extractor
  /** `raw` is valid only during the call. */
  visit(key: Buffer, values: Buffer, raw: RawValue): void
  /** Without it, a record that cannot be decoded or indexed ends the batch with its error. */
  onFailure?(error: unknown, key: Buffer, raw: RawValue): void
}

/** Visits the first records of `span`, which is of the index at that address if one is given. `next` is a key, or `END`. */
export async function visitBatch(
  scope: Scope,
  span: Span,
  visitor: Visitor,
  index?: Buffer,
): Promise<{ count: number; next: Buffer }> {
  const order = { limit: BATCH_ROWS }
  // A snapshot for each batch, since one for a whole build would keep all the space that it frees.
  const rows = new Rows<Entry<unknown>>(planOf(scope, Shape.Entry, span, order, index))
  let [count, last] = [0, END]
  try {
    for (; rows.bytesTaken < BATCH_BYTES && (await rows.advance()); count++) {
      const { key: encoded, ...raw } = rows.peekRaw()
      last = Buffer.from(encoded)
      try {
        visitor.visit(last, valuesOf(scope, rows.take(), visitor.extract), raw)
      } catch (error) {
        if (!visitor.onFailure) throw error
        visitor.onFailure(error, last, raw)
      }
    }
  } finally {
    rows.close()
  }
  return { count, next: count < BATCH_ROWS && rows.bytesTaken < BATCH_BYTES ? END : after(last) }
}

/** Adds the record to an error, since the caller cannot know which one it was. */
function valuesOf({ table }: Scope, { key, value }: Entry<unknown>, extract: Extractor): Buffer {
  try {
    return packValues([extract(value, () => encodeKey(key))])
  } catch (error) {
    if (!(error instanceof CairnError)) throw error
    const { code, message, cause, index } = error
    throw new CairnError(code, `${table.show(key)} cannot be indexed: ${message}`, {
      cause,
      store: table.name,
      index,
      key,
    })
  }
}
