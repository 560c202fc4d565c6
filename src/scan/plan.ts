import { type Key, type KeyRange, spanOf } from '../key/index.js'
import { boolean, checkOptions, limit, type Rules, signal } from '../options.js'
import { rangeRules, type Scope } from '../store/scope.js'

/** Which records a scan visits, and in what order. All given bounds apply together. */
export interface ScanOptions<K = Key> extends KeyRange<K> {
  /** Greatest key first. The bounds mean the same either way. */
  reverse?: boolean
  /** The most rows to give. */
  limit?: number
  /** Stops the scan with `ABORTED`. */
  signal?: AbortSignal
}

/** What a scan makes of each row. */
export const enum Shape {
  Key,
  Value,
  Pair,
}

export interface Plan {
  readonly scope: Scope
  readonly shape: Shape
  /** Encoded keys from `start` up to, but not including, `end`. */
  readonly start: Buffer
  readonly end: Buffer
  readonly reverse: boolean
  readonly limit: number
  readonly signal: AbortSignal | undefined
}

const scanRules: Rules<ScanOptions> = { ...rangeRules, reverse: boolean, limit, signal }

export function planScan(scope: Scope, call: string, shape: Shape, options: ScanOptions = {}): Plan {
  checkOptions(call, options, scanRules)
  const { start, end } = spanOf(options, scope.prefix)
  return {
    scope,
    shape,
    start,
    end,
    reverse: options.reverse ?? false,
    limit: options.limit ?? Infinity,
    signal: options.signal,
  }
}
