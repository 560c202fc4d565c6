// Carries a migration step's fences to everything that the step starts.
import { AsyncLocalStorage } from 'node:async_hooks'

/** Writes that are made under different values of this must not share a commit. */
export const fenceContext = new AsyncLocalStorage<readonly object[]>()
