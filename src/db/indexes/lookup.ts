import { type Key, showKey, spanOf } from '../../encoding/key/index.js'
import type { Span } from '../../native/ops.js'
import { about, CairnError } from '../../util/errors.js'
import { paced } from '../../util/event-loop.js'
import type { IndexValue } from '../../util/key-types.js'
import {
  anything,
  checkArgument,
  checkOptions,
  invalidOption,
  name as nameRule,
  type Rules,
} from '../../util/options.js'
import { orderRules, type Plan, planOf, type ScanOrder, Shape } from '../scan/plan.js'
import { Rows } from '../scan/rows.js'
import { Scan } from '../scan/scan.js'
import { rangeRules, type Scope } from '../store/scope.js'
import { encodeValue } from './indexer.js'
import type { IndexRange } from './types.js'

/** Which records a lookup visits, and in what order. */
export interface LookupOptions extends IndexRange, ScanOrder {}

const indexRangeRules: Rules<IndexRange> = { ...rangeRules, eq: anything }
const lookupRules: Rules<LookupOptions> = { ...indexRangeRules, ...orderRules }

// An index's row is a value, a zero and a key. So a value's rows lie between these two suffixes.
const FIRST_ROW = Buffer.of(0)
const PAST_ROWS = Buffer.of(1)
const PAST_PARTS = Buffer.of(0xff)
const NOTHING = Buffer.alloc(0)

/**
 * A store's records in the order of one index, and by key where values are equal. The keys that it gives are
 * the records' keys. An index that does not exist is `INDEX_NOT_FOUND` when it is read.
 */
export class Index<Value = unknown, K extends Key = Key> {
  readonly #scope: Scope
  readonly #name: string

  /** @internal */
  constructor(scope: Scope, name: string) {
    this.#scope = scope
    this.#name = name
  }

  /** The first record that has `value`, or `undefined`. */
  async get(value: IndexValue): Promise<Value | undefined> {
    const rows = this.#first(value)
    try {
      const found = rows.advance()
      return found === true || (found && (await found)) ? rows.take() : undefined
    } finally {
      rows.close()
    }
  }

  /** Like `get`, without a promise. */
  getSync(value: IndexValue): Value | undefined {
    const rows = this.#first(value)
    try {
      return rows.advanceSync() ? rows.take() : undefined
    } finally {
      rows.close()
    }
  }

  /** A lazy scan of `[key, value]` pairs. A `multi` index gives a record once for each element that matches. */
  entries(options?: LookupOptions): Scan<[K, Value]> {
    return new Scan(this.#plan('entries', Shape.Pair, options))
  }

  /** A lazy scan of the records' keys. It reads only the index. */
  keys(options?: LookupOptions): Scan<K> {
    return new Scan(this.#plan('keys', Shape.Key, options))
  }

  /** A lazy scan of the records' values. */
  values(options?: LookupOptions): Scan<Value> {
    return new Scan(this.#plan('values', Shape.Value, options))
  }

  /** The number of entries in `range`. It reads only the index. */
  async count(range: IndexRange = {}): Promise<number> {
    return paced(this.#scope.countSpan(this.#span('count', range, indexRangeRules), this.#encodedName()))
  }

  #first(value: IndexValue): Rows<Value> {
    if (value === undefined) throw this.#about(notAValue(value))
    return new Rows(this.#plan('get', Shape.Value, { eq: value, limit: 1 }))
  }

  #plan(call: string, shape: Shape, options: LookupOptions = {}): Plan {
    return planOf(this.#scope, shape, this.#span(call, options, lookupRules), options, this.#encodedName())
  }

  #span<Range extends IndexRange>(call: string, range: Range, rules: Rules<Range>): Span {
    try {
      checkOptions(call, range, rules)
      return indexSpanOf(range)
    } catch (error) {
      throw this.#about(error)
    }
  }

  #about(error: unknown): unknown {
    return about(error, { store: this.#scope.table.name, index: this.#name })
  }

  #encodedName(): Buffer {
    checkArgument("an index's name", this.#name, nameRule)
    return Buffer.from(this.#name)
  }
}

function indexSpanOf(range: IndexRange): { start: Buffer; end: Buffer } {
  const { eq, gt, gte, lt, lte, prefix } = range
  if (eq === undefined && 'eq' in range)
    throw invalidOption('eq is undefined, which would select every record; pass a value, or leave eq out')
  let span = { start: NOTHING as Buffer, end: PAST_PARTS as Buffer }
  if (!Array.isArray(prefix)) {
    if (prefix !== undefined) span = spanOf({ prefix: prefix as string }, NOTHING)
  } else if (prefix.length > 0) {
    span = { start: bound(prefix, PAST_ROWS), end: bound(prefix, PAST_PARTS) }
  }
  const from = (value: unknown, suffix: Buffer): void => {
    const start = value === undefined ? span.start : bound(value, suffix)
    if (start !== span.start && start.compare(span.start) > 0) span.start = start
  }
  const to = (value: unknown, suffix: Buffer): void => {
    const end = value === undefined ? span.end : bound(value, suffix)
    if (end !== span.end && end.compare(span.end) < 0) span.end = end
  }
  from(eq, FIRST_ROW)
  from(gte, FIRST_ROW)
  from(gt, PAST_ROWS)
  to(eq, PAST_ROWS)
  to(lte, PAST_ROWS)
  to(lt, FIRST_ROW)
  return span
}

function bound(value: unknown, suffix: Buffer): Buffer {
  const encoded = encodeValue(value)
  if (!encoded) throw notAValue(value)
  return Buffer.concat([encoded, suffix])
}

function notAValue(value: unknown): CairnError {
  return new CairnError(
    'INVALID_KEY',
    `${showKey(value)} is in no index; look up a string, number, bigint, boolean, bytes or Date, or an array of them`,
  )
}
