// Gives an adapter batches that mix puts, deletes and expiries, and keeps all of its writes in call order.
//
// A store orders plain writes itself. A transaction takes its place in that order only when it commits,
// so later writes wait until the commit has been sent, though not for the disk.
import type { Key, KeyRange, Store, TtlOptions } from '../../db/index.js'
import { hasCode } from '../../util/errors.js'

const KEYS_PER_DELETE = 1000

/** A put, or without `value` a delete. */
export interface Write<Value, K> {
  key: K
  value?: Value
  life?: TtlOptions
}

export class Writer<Value, K extends Key> {
  readonly #unsettled = new Set<Promise<unknown>>()
  /** Resolves once the latest write has been sent. Absent when all have been. */
  #lastSent: Promise<void> | undefined

  constructor(readonly store: Store<Value, K>) {}

  /** Runs `write`, which must send its writes before it first awaits. */
  send<T>(write: (store: Store<Value, K>) => Promise<T>): Promise<T> {
    if (!this.#lastSent) return this.#track(write(this.store))
    return this.hold((sent) => {
      const done = write(this.store)
      sent()
      return done
    })
  }

  /** Runs `work` in its turn. Later writes wait until it calls `sent` or ends. */
  hold<T>(work: (sent: () => void) => Promise<T>): Promise<T> {
    const earlier = this.#lastSent
    let sent!: () => void
    const turn: Promise<void> = new Promise((resolve) => {
      sent = () => {
        if (this.#lastSent === turn) this.#lastSent = undefined
        resolve()
      }
    })
    this.#lastSent = turn
    return this.#track((earlier ? earlier.then(() => work(sent)) : work(sent)).finally(sent))
  }

  /** Applies all of `writes`, in order, or none. */
  batch(writes: Write<Value, K>[]): Promise<unknown> {
    if (writes.every(({ value }) => value === undefined))
      return this.send((store) => store.deleteMany(writes.map(({ key }) => key)))
    const { life } = writes[0]
    const isAlike = (write: Write<Value, K>): boolean =>
      write.value !== undefined && write.life?.ttl === life?.ttl && write.life?.expiresAt === life?.expiresAt
    if (writes.every(isAlike)) {
      const entries = writes.map(({ key, value }) => [key, value] as [K, Value])
      return this.send((store) => store.putMany(entries, life))
    }
    return this.hold(async (sent) => {
      await using tx = await this.store.database.begin()
      const inside = this.store.in(tx)
      // Unlike `delete`, `clear` reads nothing, so the commit cannot conflict.
      await Promise.all(
        writes.map((write) =>
          write.value === undefined
            ? inside.clear({ gte: write.key, lte: write.key })
            : inside.put(write.key, write.value, write.life),
        ),
      )
      const committed = tx.commit()
      sent()
      await committed
    })
  }

  /** Empties `range`: atomically if it fits in a transaction, and else piece by piece. */
  clear(range: KeyRange<K> | undefined): Promise<void> {
    return this.hold(async () => {
      try {
        await this.store.clear(range)
      } catch (error) {
        if (!hasCode(error, 'TRANSACTION_TOO_LARGE')) throw error
        await deleteEach(this.store, this.store.keys(range))
      }
    })
  }

  async idle(): Promise<void> {
    await Promise.allSettled(this.#unsettled)
  }

  #track<T>(write: Promise<T>): Promise<T> {
    const forget = (): unknown => this.#unsettled.delete(write)
    this.#unsettled.add(write)
    write.then(forget, forget)
    return write
  }
}

export async function deleteEach<Value, K extends Key>(
  store: Store<Value, K>,
  keys: AsyncIterable<K>,
): Promise<void> {
  const piece: K[] = []
  for await (const key of keys)
    if (piece.push(key) === KEYS_PER_DELETE) await store.deleteMany(piece.splice(0))
  await store.deleteMany(piece)
}
