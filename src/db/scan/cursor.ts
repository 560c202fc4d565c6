import { encodeKey, type Key } from '../../encoding/key/index.js'
import { CairnError } from '../../util/errors.js'
import type { Plan } from './plan.js'
import { after, Rows } from './rows.js'

/** A position among the records of one snapshot. It holds that snapshot until it is closed. */
export class Cursor<Value = unknown, K extends Key = Key> implements AsyncDisposable, Disposable {
  readonly #rows: Rows<[K, Value]>
  #closed = false
  /** A `next` that is under way. Later calls take their turn behind it. */
  #waiting: Promise<unknown> | undefined

  /** @internal */
  constructor(plan: Plan) {
    this.#rows = new Rows(plan)
    this.#rows.hold()
  }

  /** The next `[key, value]`, or `undefined` at the end. */
  async next(): Promise<[K, Value] | undefined> {
    if (this.#waiting) return this.#hold(this.#waiting.then(() => this.#step()))
    const row = this.#step()
    return row === undefined || Array.isArray(row) ? row : this.#hold(row)
  }

  /** Like `next`, without a promise. */
  nextSync(): [K, Value] | undefined {
    this.#checkOpen()
    if (this.#waiting)
      throw new CairnError('BUSY', 'a call of next is under way on this cursor; await it first')
    return this.#rows.advanceSync() ? this.#rows.take() : undefined
  }

  /**
   * Moves so that `next` gives the least key at or above `key`, or in reverse the greatest at or below it.
   * The cursor never leaves its range.
   */
  seek(key: K): void {
    const { scope, start, end, reverse } = this.#rows.plan
    const target = Buffer.concat([scope.prefix, encodeKey(key, scope.prefix.length)])
    const above = after(target)
    this.#move(() => {
      if (reverse) this.#rows.restart(start, above.compare(end) < 0 ? above : end)
      else this.#rows.restart(target.compare(start) > 0 ? target : start, end)
    })
  }

  /** Moves back to the beginning, and starts counting towards `limit` anew. */
  rewind(): void {
    this.#move(() => {
      this.#rows.restart(this.#rows.plan.start, this.#rows.plan.end)
      this.#rows.resetLimit()
    })
  }

  /** Lets go of the snapshot. Later calls fail with `CLOSED`; closing again is harmless. */
  close(): void {
    this.#closed = true
    this.#rows.close()
  }

  [Symbol.dispose](): void {
    this.close()
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.close()
  }

  #step(): [K, Value] | undefined | Promise<[K, Value] | undefined> {
    this.#checkOpen()
    const take = (more: boolean): [K, Value] | undefined => {
      this.#checkOpen()
      return more ? this.#rows.take() : undefined
    }
    const more = this.#rows.advance()
    return typeof more === 'boolean' ? take(more) : more.then(take)
  }

  #move(move: () => void): void {
    this.#checkOpen()
    if (this.#waiting) void this.#hold(this.#waiting.then(move))
    else move()
  }

  #hold<T>(step: Promise<T>): Promise<T> {
    const finished = (): void => {
      if (this.#waiting === waiting) this.#waiting = undefined
    }
    const waiting: Promise<void> = step.then(finished, finished)
    this.#waiting = waiting
    return step
  }

  #checkOpen(): void {
    if (this.#closed) throw new CairnError('CLOSED', 'the cursor is closed; make a new one')
    this.#rows.plan.scope.session.checkOpen()
  }
}
