import type { Key } from './key-types.js'

/** What went wrong. Codes are stable across releases; messages are not. */
export type ErrorCode =
  | 'ABORTED'
  | 'BUSY'
  | 'CHANGE_LOG_OFF'
  | 'CLOSED'
  | 'CODEC_MISMATCH'
  | 'CONFLICT'
  | 'CORRUPTED'
  | 'DECODE_FAILED'
  | 'DISK_FULL'
  | 'DOWNGRADE_FAILED'
  | 'INDEX_DROPPED'
  | 'INDEX_MISMATCH'
  | 'INDEX_NOT_FOUND'
  | 'INDEX_NOT_READY'
  | 'INTERNAL'
  | 'INVALID_KEY'
  | 'INVALID_OPTION'
  | 'INVALID_PATH'
  | 'INVALID_VALUE'
  | 'IO'
  | 'KEY_EXISTS'
  | 'KEY_TOO_LARGE'
  | 'LOCKED'
  | 'MIGRATION_FAILED'
  | 'MIGRATION_LOST'
  | 'MIRROR_INCOMPLETE'
  | 'MIRROR_MISMATCH'
  | 'NOT_FOUND'
  | 'OUTCOME_UNKNOWN'
  | 'OUTSIDE_TRANSACTION'
  | 'OVERLOADED'
  | 'POSITION_EXPIRED'
  | 'READ_ONLY'
  | 'RELATION_MISMATCH'
  | 'SNAPSHOT_EXPIRED'
  | 'STORE_DROPPED'
  | 'STORE_EXISTS'
  | 'STORE_NOT_FOUND'
  | 'STORE_UPGRADED'
  | 'SYNC_UNSUPPORTED'
  | 'TRANSACTION_FINISHED'
  | 'TRANSACTION_TOO_LARGE'
  | 'TRIGGER_EXISTS'
  | 'UNAVAILABLE'
  | 'UNIQUE_VIOLATION'
  | 'UNSUPPORTED_FORMAT'
  | 'UNSUPPORTED_PLATFORM'
  | 'UPGRADE_FAILED'
  | 'VALUE_TOO_LARGE'
  | 'VERSION_MISMATCH'
  | 'WATCH_OVERFLOW'

/** What a failure is about, as far as that is known. */
export interface ErrorDetails {
  /** The error that led to this one. */
  cause?: unknown
  /** The name of the store, counters or relation. */
  store?: string | undefined
  /** The name of the index. */
  index?: string | undefined
  /** The record's key in that store, with any parts that `under` puts before it. */
  key?: Key | undefined
}

/** Every failure that cairnkv itself reports. Branch on `code`; show `message` to people. */
export class CairnError extends Error {
  /** The same for every failure, since `code` tells them apart. */
  override readonly name = 'CairnError'
  /** Stable across releases. */
  readonly code: ErrorCode
  /** The name of the store, counters or relation, if the failure is about one. */
  declare readonly store?: string
  /** The name of the index, if the failure is about one. */
  declare readonly index?: string
  /** The record's key in `store`, with any parts that `under` puts before it, if the failure is about one. */
  declare readonly key?: Key

  /** For a layer or a backend of your own that fails as cairnkv does. */
  constructor(code: ErrorCode, message: string, details?: ErrorDetails) {
    super(message, details?.cause === undefined ? undefined : { cause: details.cause })
    this.code = code
    if (details?.store !== undefined) this.store = details.store
    if (details?.index !== undefined) this.index = details.index
    if (details?.key !== undefined) this.key = details.key
  }
}

/** Says what one of our errors is about, unless it does already. Anything else is left as it is. */
export function about<T>(thrown: T, { store, index, key }: ErrorDetails): T {
  if (!(thrown instanceof CairnError) || (thrown.store !== undefined && thrown.store !== store)) return thrown
  return Object.assign(thrown, {
    ...(store !== undefined && { store }),
    ...(index !== undefined && thrown.index === undefined && { index }),
    ...(key !== undefined && thrown.key === undefined && { key }),
  })
}

/** The message of anything that was thrown. */
export function messageOf(thrown: unknown): string {
  const message = (thrown as { message?: unknown } | null | undefined)?.message
  return typeof message === 'string' ? message : String(thrown)
}

/** Whether anything that was thrown has one of these codes: ours, or the system's. */
export function hasCode(thrown: unknown, ...codes: (ErrorCode | `E${Uppercase<string>}`)[]): boolean {
  return (codes as unknown[]).includes((thrown as { code?: unknown } | null | undefined)?.code)
}

/** The error for work that `signal` has called off. */
export function aborted(signal: AbortSignal): CairnError {
  return new CairnError('ABORTED', `the work was aborted: ${messageOf(signal.reason)}`, {
    cause: signal.reason,
  })
}

export function checkSignal(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw aborted(signal)
}

/** The error for a failed call on a file or stream. `action` completes "cannot …". */
export function fileError(action: string, cause: unknown): CairnError {
  const problem = `cannot ${action} (${messageOf(cause)})`
  if (hasCode(cause, 'ENOSPC', 'EDQUOT', 'EFBIG'))
    return new CairnError('DISK_FULL', `${problem}; free some space and try again`, { cause })
  if (hasCode(cause, 'ENOENT', 'EISDIR', 'ENOTDIR'))
    return new CairnError('INVALID_PATH', `${problem}; check the path`, { cause })
  return new CairnError('IO', `${problem}; check the disk and its permissions`, { cause })
}
