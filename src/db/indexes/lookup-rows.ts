// The rows of a lookup: straight from the index if it can answer, and otherwise by a detour.
import { hasCode } from '../../util/errors.js'
import type { Plan } from '../scan/plan.js'
import { Rows } from '../scan/rows.js'
import type { RowSource } from '../scan/scan.js'
import { Detour, type Question, type Route } from './detour.js'
import type { Guess } from './versions.js'

/** Every request of a scan carries the rows that the index lacks, so a span with more is read in pieces. */
const ROWS_PER_PIECE = 512

export function needsDetour(error: unknown, { isKept }: Guess): boolean {
  return hasCode(error, 'INDEX_NOT_READY') || (isKept && hasCode(error, 'INDEX_NOT_FOUND'))
}

export class LookupRows<Row> implements RowSource<Row> {
  #rows: Rows<Row>
  #left: number
  #detour: Detour | undefined
  #pieces: Iterator<Plan, undefined> | undefined
  #closed = false

  constructor(
    readonly plan: Plan,
    readonly question: Question,
    readonly guess: Guess,
  ) {
    this.#rows = new Rows(plan)
    this.#left = plan.limit
  }

  get hasBuffered(): boolean {
    return this.#rows.hasBuffered
  }

  take(): Row {
    this.#left--
    return this.#rows.take()
  }

  advanceSync(): boolean {
    try {
      if (this.#rows.advanceSync()) return true
    } catch (error) {
      this.#pieces = this.#piecesOf(this.#detourAfter(error).routeSync())
    }
    while (this.#nextPiece()) if (this.#rows.advanceSync()) return true
    return false
  }

  advance(): boolean | Promise<boolean> {
    let found: boolean | Promise<boolean>
    try {
      found = this.#rows.advance()
    } catch (error) {
      return this.#divert(error)
    }
    if (typeof found === 'boolean') return found || (this.#nextPiece() && this.advance())
    return found.then(
      (late) => late || (this.#nextPiece() && this.advance()),
      (error: unknown) => this.#divert(error),
    )
  }

  close(): void {
    this.#closed = true
    this.#rows.close()
    this.#detour?.close()
  }

  async #divert(error: unknown): Promise<boolean> {
    const detour = this.#detourAfter(error)
    try {
      this.#pieces = this.#piecesOf(await detour.route())
    } catch (failure) {
      if (!this.#closed) throw failure
    }
    return this.#nextPiece() && this.advance()
  }

  /** Only a scan's first batch can fail in this way, since the others read the same snapshot. */
  #detourAfter(error: unknown): Detour {
    if (this.#detour || this.#closed || !needsDetour(error, this.guess)) throw error
    return (this.#detour = new Detour(this.question, this.plan.signal))
  }

  #nextPiece(): boolean {
    const plan = this.#closed || this.#left <= 0 ? undefined : this.#pieces?.next().value
    if (!plan) return false
    this.#rows.close()
    this.#rows = new Rows(plan)
    return true
  }

  *#piecesOf({ scope, span, rows, address }: Route): Generator<Plan, undefined> {
    const count = Math.max(1, Math.ceil(rows.length / ROWS_PER_PIECE))
    for (let done = 0; done < count; done++) {
      const first = (this.plan.reverse ? count - 1 - done : done) * ROWS_PER_PIECE
      const given = rows.slice(first, first + ROWS_PER_PIECE)
      const start = first === 0 ? span.start : rows[first].row
      const end = rows[first + ROWS_PER_PIECE]?.row ?? span.end
      const index = address(this.plan.reverse ? given.reverse() : given)
      yield { ...this.plan, scope, start, end, index, limit: this.#left }
    }
  }
}
