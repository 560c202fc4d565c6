// A store keeps its plain writes in call order. This puts a layer's multi-step writes into that order too.
import { type Keys, WriteOrder } from '../../util/write-order.js'

/** A queue serves one store, so the name that `WriteOrder` knows it by does not matter. */
const STORE = ''

export class WriteQueue {
  readonly #order = new WriteOrder()
  readonly #inFlight = new Set<Promise<unknown>>()

  /** Whether `send` would call its function at once. */
  get isIdle(): boolean {
    return this.#order.isIdle(STORE)
  }

  /** Calls `write`, which makes one call on the store, after the earlier multi-step writes have ended. */
  send<T>(write: () => Promise<T>): Promise<T> {
    if (this.isIdle) return this.#track(write())
    return this.#order.run(STORE, undefined, (sent) => {
      const committed = this.#track(write())
      sent()
      return committed
    })
  }

  /** Runs a multi-step write. Every later `send`, and every later `run` on these `keys`, waits until it ends. */
  run<T>(keys: Keys, write: () => Promise<T>): Promise<T> {
    return this.#order.run(STORE, keys, write)
  }

  /** Resolves once the writes that `send` has passed to the store have committed or failed. */
  committed(): Promise<unknown> | undefined {
    return this.#inFlight.size > 0 ? Promise.allSettled(this.#inFlight) : undefined
  }

  /** Like `committed`, for the writes that are still held back too. */
  settled(): Promise<unknown> | undefined {
    return this.#order.drained()?.then(() => this.committed()) ?? this.committed()
  }

  #track<T>(write: Promise<T>): Promise<T> {
    const forget = (): unknown => this.#inFlight.delete(write)
    this.#inFlight.add(write)
    write.then(forget, forget)
    return write
  }
}
