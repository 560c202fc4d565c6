import { newHandle } from '../../native/handles.js'
import type { Message } from '../../native/message.js'
import { asNothing, scratch, send, sendForNumber, sendUnreferenced } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import { checkSignal } from '../../util/errors.js'
import { isTurnDue, nextTurn } from '../../util/event-loop.js'
import { onAbort } from '../../util/on-abort.js'
import type { Connection } from '../session/connection.js'
import { SnapshotHandle } from '../session/snapshot-handle.js'
import { type RawChange, readChanges } from './decode.js'
import type { FeedOptions } from './types.js'

/** Where a feed's changes come from. */
export interface Source<Item> {
  /** Adds to the request that subscribes. */
  subscribe(message: Message): Message
  /** The changes that have come since the last call. */
  pull(watcher: number): Buffer | Promise<Buffer>
  /** `undefined` leaves the change out. */
  decode(change: RawChange): Item | undefined
  readonly follows: boolean
}

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined })

/** Changes in the order they were committed, each after it can be read. Leaving a `for await` loop closes it. */
export class Feed<Item> implements AsyncIterableIterator<Item>, AsyncDisposable {
  readonly #connection: Connection
  readonly #source: Source<Item>
  readonly #options: FeedOptions
  readonly #watcher: SnapshotHandle
  #batch: Iterator<RawChange, undefined> | undefined
  #closed = false
  /** Calls of `next` take turns. */
  #last: Promise<unknown> = Promise.resolve()

  /** @internal */
  constructor(connection: Connection, source: Source<Item>, options: FeedOptions, capacity: number) {
    connection.checkOpen()
    const handle = newHandle()
    send(
      source.subscribe(scratch.begin(Request.Watch, Mode.Here, connection.handle).u32(handle).f64(capacity)),
    )
    this.#connection = connection
    this.#source = source
    this.#options = { signal: options.signal, persistent: options.persistent }
    this.#watcher = new SnapshotHandle(handle, connection, this)
  }

  /** The next change, once there is one. */
  next(): Promise<IteratorResult<Item, undefined>> {
    const next = this.#last.then(() => this.#next())
    this.#last = next.catch(() => this.close())
    // `#last` has taken the rejection, and the caller must be able to leave its own unhandled.
    return next.then((result) => result)
  }

  /** Stops listening. A `next` that is waiting ends the iteration. */
  close(): void {
    this.#closed = true
    this.#batch = undefined
    this.#watcher.release()
  }

  /** Like `close`. */
  async return(): Promise<IteratorReturnResult<undefined>> {
    this.close()
    return DONE
  }

  /** Gives the feed itself, so two loops over it share its changes. */
  [Symbol.asyncIterator](): this {
    return this
  }

  /** Like `close`, for `await using`. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.close()
  }

  async #next(): Promise<IteratorResult<Item, undefined>> {
    while (this.#isOpen()) {
      if (this.#batch && isTurnDue()) {
        await nextTurn()
        if (!this.#isOpen()) break
      }
      const change = this.#batch?.next().value
      if (change) {
        const value = this.#source.decode(change)
        if (value !== undefined) return { done: false, value }
        continue
      }
      // More changes gather meanwhile, so a reader that keeps up takes them in fewer calls.
      if (this.#batch) await nextTurn()
      this.#batch = undefined
      if (!this.#isOpen()) break
      const batch = await this.#source.pull(this.#watcher.handle)
      if (batch.length > 0) this.#batch = readChanges(batch)
      else if (!this.#source.follows) this.close()
      else if (this.#isOpen()) await this.#awaitChanges()
    }
    return DONE
  }

  #isOpen(): boolean {
    const { signal } = this.#options
    if (this.#closed) return false
    checkSignal(signal)
    this.#connection.checkOpen()
    return true
  }

  /** Releasing the watcher ends the wait too. */
  async #awaitChanges(): Promise<void> {
    const { signal, persistent = true } = this.#options
    const stopListening = signal && onAbort(signal, () => this.#watcher.release())
    try {
      const message = scratch.begin(Request.AwaitChanges, Mode.Here, this.#watcher.handle)
      await (persistent ? sendForNumber(message, asNothing) : sendUnreferenced(message))
    } finally {
      stopListening?.()
    }
  }
}
