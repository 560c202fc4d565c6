// Carries an error's `store`, `index` and `key` through the layers.
import { CairnError, type ErrorDetails } from '../errors.js'

/** The details of an error that wraps `cause`. */
export function wrapping(cause: unknown): ErrorDetails {
  if (!(cause instanceof CairnError)) return { cause }
  return { cause, store: cause.store, index: cause.index, key: cause.key }
}

/** Gives one of our errors the fields that its thrower could not know. Any other error passes unchanged. */
export function about(error: unknown, fields: Omit<ErrorDetails, 'cause'>): unknown {
  if (!(error instanceof CairnError)) return error
  for (const name of ['store', 'index', 'key'] as const) {
    if (error[name] === undefined && fields[name] !== undefined)
      Object.assign(error, { [name]: fields[name] })
  }
  return error
}
