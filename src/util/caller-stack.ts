// A write fails long after its call, where the stack shows nothing of the application.
import { CairnError } from './errors.js'

/** The most frames of our own that lie above a caller's. */
const OWN_FRAMES = 8
const traced = new WeakSet<CairnError>()

/** Adds the present stack to that of a `CairnError` that `work` rejects with. */
export function withCallerStack<T>(work: Promise<T>): Promise<T> {
  const site: { stack?: string } = {}
  const limit = Error.stackTraceLimit
  // Unlike an assignment, this does not throw where the built-ins are frozen.
  Reflect.set(Error, 'stackTraceLimit', limit + OWN_FRAMES)
  Error.captureStackTrace(site, withCallerStack)
  Reflect.set(Error, 'stackTraceLimit', limit)
  return work.catch((error: unknown) => {
    if (error instanceof CairnError && !traced.has(error)) {
      traced.add(error)
      error.stack += String(site.stack).replace(/^.*/, '')
    }
    throw error
  })
}
