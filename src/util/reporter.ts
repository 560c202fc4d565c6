// Passes on errors that have no caller to go to.
import { messageOf } from './errors.js'

export type Report = (error: unknown) => void

/**
 * Gives each error to `onError`, or without that to the process as a warning that starts with `lead`.
 * A handler that throws or rejects is a warning too, so reporting never fails.
 */
export function reporter(onError: ((error: unknown) => unknown) | undefined, lead = ''): Report {
  if (!onError) return (error) => warn(error, lead)
  return (error) => void (async () => onError(error))().catch((thrown: unknown) => warn(thrown, ''))
}

function warn(error: unknown, lead: string): void {
  const detail = (error as Error | null | undefined)?.stack
  process.emitWarning(lead + messageOf(error), { type: 'CairnWarning', detail })
}
