import type { Operation } from './operation.js'
import { ORDINARY } from './ordinary.js'
import { PATTERNS } from './patterns.js'

/** By the name that `--rows` takes. */
export const OPERATIONS: Record<string, Operation> = Object.fromEntries(
  Object.entries({ ...ORDINARY, ...PATTERNS }).map(([name, operation]) => [`growth-${name}`, operation]),
)
