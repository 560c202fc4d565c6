import { CairnError, type ErrorCode } from '../../util/errors.js'
import { type Json, toJson } from '../shared/exact-json.js'

/** A failure whose message was written for the caller. No other message is ever sent. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
    readonly headers: Record<string, string> = {},
    readonly store?: string,
  ) {
    super(message)
  }
}

export function badRequest(message: string): HttpError {
  return new HttpError(400, 'BAD_REQUEST', message)
}

const explanations: Partial<Record<ErrorCode, [status: number, message: string]>> = {
  READ_ONLY: [403, 'the server opened the database read-only'],
  CLOSED: [503, 'the database is closed'],
  OVERLOADED: [503, 'too many writes are waiting; try again shortly'],
  UNAVAILABLE: [503, 'the database is out of reach; try again shortly'],
  DISK_FULL: [507, 'the disk is full; free some space and try again'],
}

/** What a failure is about. A key is spelled as an export spells it, since JSON lacks bytes and bigints. */
export function fieldsOf(error: unknown): { store?: string; index?: string; key?: Json } {
  if (error instanceof HttpError) return { store: error.store }
  if (!(error instanceof CairnError)) return {}
  return {
    store: error.store,
    index: error.index,
    key: error.key === undefined ? undefined : toJson(error.key),
  }
}

/** Keeps only an error's code, since its message may hold a path, a URL or a record. */
export function toHttpError(error: unknown): HttpError {
  const code = error instanceof CairnError ? error.code : 'INTERNAL'
  const [status, message] = explanations[code] ?? [500, "the request failed; the server's log has the reason"]
  return new HttpError(status, code, message)
}
