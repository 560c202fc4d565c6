import type { Plan } from './plan.js'
import { Rows } from './rows.js'

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined })
/** `advance` reads the clock, which is too slow to do for every row. */
const ROWS_PER_ADVANCE = 64

/** @internal */
export type RowSource<Row> = Pick<Rows<Row>, 'advance' | 'advanceSync' | 'hasBuffered' | 'take' | 'close'>

/**
 * The rows of a range, read as they are needed. Each pass over it reads one snapshot, taken at its first row.
 * `for await` lets the event loop run as it goes; `for...of` is faster and does not.
 */
export class Scan<Row> implements Iterable<Row>, AsyncIterable<Row> {
  readonly #open: () => RowSource<Row>

  /** @internal */
  constructor(source: Plan | (() => RowSource<Row>)) {
    this.#open = typeof source === 'function' ? source : () => new Rows<Row>(source)
  }

  [Symbol.iterator](): IterableIterator<Row> {
    return new RowIterator(this.#open())
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<Row> {
    return new AsyncRowIterator(this.#open())
  }

  /** Every row at once. */
  async toArray(): Promise<Row[]> {
    const rows = this.#open()
    const all: Row[] = []
    try {
      for (let more = rows.advance(); more === true || (more && (await more)); more = rows.advance()) {
        for (let left = ROWS_PER_ADVANCE; left > 0 && rows.hasBuffered; left--) all.push(rows.take())
      }
      return all
    } finally {
      rows.close()
    }
  }
}

// These are written out because generators cost several times as much a row.

class RowIterator<Row> implements IterableIterator<Row> {
  constructor(readonly rows: RowSource<Row>) {}

  next(): IteratorResult<Row, undefined> {
    try {
      if (this.rows.advanceSync()) return { done: false, value: this.rows.take() }
    } catch (error) {
      this.rows.close()
      throw error
    }
    return this.return()
  }

  return(): IteratorReturnResult<undefined> {
    this.rows.close()
    return DONE
  }

  [Symbol.iterator](): this {
    return this
  }
}

class AsyncRowIterator<Row> implements AsyncIterableIterator<Row> {
  /** A step that is under way, behind which further calls of `next` wait. */
  #waiting: Promise<unknown> | undefined

  constructor(readonly rows: RowSource<Row>) {}

  async next(): Promise<IteratorResult<Row, undefined>> {
    try {
      while (this.#waiting) await this.#waiting
      let more = this.rows.advance()
      if (typeof more !== 'boolean') {
        try {
          more = await (this.#waiting = more)
        } finally {
          this.#waiting = undefined
        }
      }
      if (more && this.rows.hasBuffered) return { done: false, value: this.rows.take() }
    } catch (error) {
      this.rows.close()
      throw error
    }
    this.rows.close()
    return DONE
  }

  async return(): Promise<IteratorReturnResult<undefined>> {
    this.rows.close()
    return DONE
  }

  [Symbol.asyncIterator](): this {
    return this
  }
}
