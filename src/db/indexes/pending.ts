// The records that are pending in an index: they were put by code that could not work out their index values.
import type { Span } from '../../native/ops.js'
import { CairnError, hasCode } from '../../util/errors.js'
import { PENDING } from './indexer.js'

/** Each row that names a pending record is this and the record's key. */
const ROW_PREFIX = Buffer.of(...PENDING, 0)

/** The rows that name the pending records among the keys of `keys`. */
export function pendingRows({ start, end }: Span): Span {
  return { start: Buffer.concat([ROW_PREFIX, start]), end: Buffer.concat([ROW_PREFIX, end]) }
}

/**
 * Whether `error` says that a record has no value in an index, since its function throws or the value is too large.
 * Code with the function could not have put that record. Other code has, so the index leaves it out.
 */
export function isUnindexable(error: unknown): error is CairnError {
  return error instanceof CairnError && hasCode(error, 'INVALID_VALUE', 'KEY_TOO_LARGE') && !!error.index
}
