// Turns the addon's errors into `CairnError`s, and keeps what only this package needs to know of them.
import { readKey } from '../encoding/key/read.js'
import { CairnError, type ErrorCode } from '../util/errors.js'
import type { Key } from '../util/key-types.js'

/** What a transaction lost on, and its place in line. */
interface Conflict {
  subject: number
  ticket: number
  /** An index that it read, and that other writers leave records pending in. */
  pending?: PendingIndex | null
}

/** The halves of a store's id, and the number of one of its indexes. */
export interface PendingIndex {
  low: number
  high: number
  number: number
}

/** What `write_error` in `crates/binding` writes. */
interface Failure {
  code: ErrorCode
  message: string
  cause?: string
  about?: { store?: string | null; index?: string | null; key?: number[] | null; storeId?: [number, number] }
  conflict?: Conflict
  store?: unknown
}

const failures = new WeakMap<object, Failure>()
/** Of a store that has been dropped, the addon knows only the id. */
const storeNames = new Map<string, string>()

export function rememberStoreName({ low, high }: { low: number; high: number }, name: string): void {
  storeNames.set([low, high].join(), name)
}

export function conflictOf(error: unknown): Conflict | undefined {
  return failures.get(error as object)?.conflict
}

/** The catalog entry of a store, if a transaction's write was refused as encoded for other indexes than it has. */
export function staleStoreOf(error: unknown): unknown {
  return failures.get(error as object)?.store
}

export function readError(source: Buffer, start: number, end: number): CairnError {
  const failure = JSON.parse(source.toString('utf8', start, end)) as Failure
  const { code, message, cause, about } = failure
  const error = new CairnError(code, message, {
    cause: cause === undefined ? undefined : new Error(cause),
    store: about?.storeId ? storeNames.get(about.storeId.join()) : (about?.store ?? undefined),
    index: about?.index ?? undefined,
    key: about?.key ? keyOf(Buffer.from(about.key)) : undefined,
  })
  failures.set(error, failure)
  return error
}

function keyOf(encoded: Buffer): Key | undefined {
  try {
    return readKey(encoded, 0, encoded.length)
  } catch {
    // The ends of an edge may be any bytes, and the message shows them.
    return undefined
  }
}
