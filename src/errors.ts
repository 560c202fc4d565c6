/** What went wrong. Codes are stable across releases; messages are not. */
export type ErrorCode =
  | 'ABORTED'
  | 'BUSY'
  | 'CLOSED'
  | 'CODEC_MISMATCH'
  | 'CONFLICT'
  | 'CORRUPTED'
  | 'DECODE_FAILED'
  | 'DISK_FULL'
  | 'INTERNAL'
  | 'INVALID_KEY'
  | 'INVALID_OPTION'
  | 'INVALID_PATH'
  | 'INVALID_VALUE'
  | 'IO'
  | 'KEY_EXISTS'
  | 'KEY_TOO_LARGE'
  | 'LOCKED'
  | 'NOT_FOUND'
  | 'OUTCOME_UNKNOWN'
  | 'OUTSIDE_TRANSACTION'
  | 'OVERLOADED'
  | 'READ_ONLY'
  | 'SNAPSHOT_EXPIRED'
  | 'STORE_EXISTS'
  | 'STORE_NOT_FOUND'
  | 'TRANSACTION_FINISHED'
  | 'TRANSACTION_TOO_LARGE'
  | 'UNSUPPORTED_FORMAT'
  | 'UNSUPPORTED_PLATFORM'
  | 'VALUE_TOO_LARGE'
  | 'VERSION_MISMATCH'

/** Every failure that cairnkv itself reports. Branch on `code`; show `message` to people. */
export class CairnError extends Error {
  override readonly name = 'CairnError'
  /** Stable across releases. */
  readonly code: ErrorCode

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options)
    this.code = code
  }
}

/** The message of anything that was thrown. */
export function messageOf(thrown: unknown): string {
  const message = (thrown as { message?: unknown } | null | undefined)?.message
  return typeof message === 'string' ? message : String(thrown)
}

/** The error for work that `signal` has called off. */
export function aborted(signal: AbortSignal): CairnError {
  return new CairnError('ABORTED', `the work was aborted: ${messageOf(signal.reason)}`, {
    cause: signal.reason,
  })
}
