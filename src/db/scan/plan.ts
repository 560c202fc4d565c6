import { type Key, type KeyRange, spanOf } from '../../encoding/key/index.js'
import type { Span } from '../../native/ops.js'
import { boolean, checkOptions, limit, type Rules, signal } from '../../util/options.js'
import { rangeRules, type Scope } from '../store/scope.js'

/** How a scan goes through its range. */
export interface ScanOrder {
  /** Greatest first. The bounds mean the same either way. */
  reverse?: boolean
  /** The most rows to give. */
  limit?: number
  /** Stops the scan with `ABORTED`. */
  signal?: AbortSignal
}

/** Which records a scan visits, and in what order. All given bounds apply together. */
export interface ScanOptions<K = Key> extends KeyRange<K>, ScanOrder {}

/** What a scan makes of each row. */
export const enum Shape {
  Key,
  Value,
  Pair,
  Entry,
}

export interface Plan extends Span {
  readonly scope: Scope
  readonly shape: Shape
  /** The address of the index that the span is of. */
  readonly index: Buffer | undefined
  readonly reverse: boolean
  readonly limit: number
  readonly signal: AbortSignal | undefined
}

export const orderRules: Rules<ScanOrder> = { reverse: boolean, limit, signal }
const scanRules: Rules<ScanOptions> = { ...rangeRules, ...orderRules }

export function planScan(scope: Scope, call: string, shape: Shape, options: ScanOptions = {}): Plan {
  checkOptions(call, options, scanRules)
  return planOf(scope, shape, spanOf(options, scope.prefix), options)
}

export function planOf(scope: Scope, shape: Shape, span: Span, order: ScanOrder, index?: Buffer): Plan {
  const { reverse = false, limit = Infinity, signal } = order
  return { scope, shape, index, start: span.start, end: span.end, reverse, limit, signal }
}
