import { type Key, showKey, spanOf } from '../../encoding/key/index.js'
import type { IndexDefinition, StoredIndex } from '../../native/catalog-entry.js'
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
import { orderRules, planOf, type ScanOrder, Shape } from '../scan/plan.js'
import { Scan } from '../scan/scan.js'
import { rangeRules, type Scope } from '../store/scope.js'
import { Detour, type Question } from './detour.js'
import { foldCase } from './fold.js'
import { LookupRows, needsDetour } from './lookup-rows.js'
import type { IndexRange } from './types.js'
import { encodeValue } from './values.js'
import { type Guess, guessOf } from './versions.js'

/** Which records a lookup visits, and in what order. */
export interface LookupOptions extends IndexRange, ScanOrder {}

type Fold = IndexDefinition['fold']

const indexRangeRules: Rules<IndexRange> = { ...rangeRules, eq: anything }
const lookupRules: Rules<LookupOptions> = { ...indexRangeRules, ...orderRules }

// An index's row is a value, a zero and a key. So a value's rows lie between these two suffixes.
const FIRST_ROW = Buffer.of(0)
const PAST_ROWS = Buffer.of(1)
const PAST_PARTS = Buffer.of(0xff)
const NOTHING = Buffer.alloc(0)

/**
 * A store's records in the order of one index, and by key where values are equal. The keys that it gives are
 * the records' keys. An index that does not exist is `INDEX_NOT_FOUND` when it is read. Where the store was
 * opened with another version of the index than the database has, the answers are those of that version.
 */
export class Index<Value = unknown, K extends Key = Key> {
  readonly #scope: Scope
  readonly #name: string
  readonly #chosen: StoredIndex | undefined

  /** @internal */
  constructor(scope: Scope, name: string, chosen?: StoredIndex) {
    this.#chosen = chosen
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
    return new Scan(this.#rows('entries', Shape.Pair, options))
  }

  /** A lazy scan of the records' keys. It reads only the index. */
  keys(options?: LookupOptions): Scan<K> {
    return new Scan(this.#rows('keys', Shape.Key, options))
  }

  /** A lazy scan of the records' values. */
  values(options?: LookupOptions): Scan<Value> {
    return new Scan(this.#rows('values', Shape.Value, options))
  }

  /** The number of entries in `range`. It reads only the index. */
  async count(range: IndexRange = {}): Promise<number> {
    const { question, guess, span } = this.#ask('count', range, indexRangeRules)
    try {
      return await paced(this.#scope.countSpan(span, guess.address))
    } catch (error) {
      if (!needsDetour(error, guess)) throw error
    }
    const detour = new Detour(question)
    try {
      const route = await detour.route()
      return route.rows.length + (await route.scope.countSpan(route.span, route.address([])))
    } finally {
      detour.close()
    }
  }

  #first(value: IndexValue): LookupRows<Value> {
    if (value === undefined) throw this.#about(notAValue(value))
    return this.#rows<Value>('get', Shape.Value, { eq: value, limit: 1 })()
  }

  /** Checks the options now, and gives the function that starts a pass over the rows. */
  #rows<Row>(call: string, shape: Shape, options: LookupOptions = {}): () => LookupRows<Row> {
    const { question, guess, span } = this.#ask(call, options, lookupRules)
    const plan = planOf(this.#scope, shape, span, options, guess.address)
    return () => new LookupRows(plan, question, guess)
  }

  #ask<Range extends IndexRange>(
    call: string,
    given: Range,
    rules: Rules<Range>,
  ): { question: Question; guess: Guess; span: Span } {
    const [scope, name, chosen] = [this.#scope, this.#name, this.#chosen]
    checkArgument("an index's name", name, nameRule)
    const guess = chosen ? guessOf(chosen) : scope.table.indexer.versions.guess(name)
    let span: Span
    try {
      checkOptions(call, given, rules)
      span = indexSpanOf(given, guess.fold)
    } catch (error) {
      throw this.#about(error)
    }
    const range = { ...given }
    const spanFor = (fold: Fold): Span => (fold === guess.fold ? span : indexSpanOf(range, fold))
    return { question: { scope, name, chosen, spanFor }, guess, span }
  }

  #about(error: unknown): unknown {
    return about(error, { store: this.#scope.table.name, index: this.#name })
  }
}

function indexSpanOf(range: IndexRange, fold: Fold): { start: Buffer; end: Buffer } {
  const { eq, gt, gte, lt, lte, prefix } = range
  if (eq === undefined && 'eq' in range)
    throw invalidOption('eq is undefined, which would select every record; pass a value, or leave eq out')
  let span = { start: NOTHING as Buffer, end: PAST_PARTS as Buffer }
  if (!Array.isArray(prefix)) {
    if (prefix !== undefined) span = spanOf({ prefix: (fold ? foldCase(prefix) : prefix) as string }, NOTHING)
  } else if (prefix.length > 0) {
    span = { start: bound(prefix, PAST_ROWS, fold), end: bound(prefix, PAST_PARTS, fold) }
  }
  const from = (value: unknown, suffix: Buffer): void => {
    const start = value === undefined ? span.start : bound(value, suffix, fold)
    if (start !== span.start && start.compare(span.start) > 0) span.start = start
  }
  const to = (value: unknown, suffix: Buffer): void => {
    const end = value === undefined ? span.end : bound(value, suffix, fold)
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

function bound(value: unknown, suffix: Buffer, fold: Fold): Buffer {
  const encoded = encodeValue(value, fold)
  if (!encoded) throw notAValue(value)
  return Buffer.concat([encoded, suffix])
}

function notAValue(value: unknown): CairnError {
  return new CairnError(
    'INVALID_KEY',
    `${showKey(value)} is in no index; look up a string, number, bigint, boolean, bytes or Date, or an array of them`,
  )
}
