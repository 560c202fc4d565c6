import { CairnError, type ErrorDetails, messageOf } from '../../util/errors.js'
import { badValue, preview } from '../notation.js'

/** One record of a file. `size` is about how many characters it took. */
export interface Row {
  line: number
  size: number
  fields: Record<string, unknown>
}

/** No value can be larger, and without a limit an unclosed quote would take the whole file into memory. */
export const MAX_ROW_CHARS = 128 << 20

/** The details for an error that wraps `cause`: its store, index and key. */
export function detailsOfCause(cause: unknown): ErrorDetails {
  if (!(cause instanceof CairnError)) return { cause }
  return { cause, store: cause.store, index: cause.index, key: cause.key }
}

/** Prefixes an error with its line number. `details` override the error's own. */
export function atLine(line: number, error: unknown, details?: ErrorDetails): CairnError {
  const code = error instanceof CairnError ? error.code : 'INVALID_VALUE'
  return new CairnError(code, `line ${line}: ${messageOf(error)}`, { ...detailsOfCause(error), ...details })
}

export const badLine = (line: number, problem: string): CairnError => atLine(line, badValue(problem))

export function countLineBreaks(text: string): number {
  let count = 0
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) count++
  return count
}

const folded = (name: string): string => name.trim().normalize().toLowerCase()

export const isSameName = (a: string, b: string): boolean => folded(a) === folded(b)

/** Which of `names` is `wanted`: itself, or else the only one that differs just in case or spaces around it. */
export function findName(names: string[], wanted: string, option: string): string {
  if (names.includes(wanted)) return wanted
  const alike = names.filter((name) => isSameName(name, wanted))
  if (alike.length === 1) return alike[0]
  if (alike.length > 1)
    throw badValue(`${option} ${preview(wanted)} could be any of ${preview(alike)}; spell it as one`)
  throw badValue(
    `there is no field ${preview(wanted)} among ${preview(names)}; correct ${option} or the file`,
  )
}
