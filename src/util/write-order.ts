// Keeps one thread's writes to a key in call order.
//
// The writer's queue does that by itself for writes that are sent at once. This is for the others
// (an update, a write that awaits its schema) and for whatever is called after them on the same keys.
// The layers use it too, for writes that read first or that go to a backend other than the database.

/** Encoded keys as Latin-1, or `undefined` for every key of the store. */
export type Keys = readonly string[] | undefined

interface Queue {
  /** For each key, the last held-back write to it. */
  keys: Map<string, Promise<void>>
  /** The last held-back write to the whole store. */
  all: Promise<void> | undefined
  /** What the next write to the whole store must wait for: `all`, and the writes called after it. */
  recent: Set<Promise<void>>
  waiting: Set<Promise<void>>
}

export class WriteOrder {
  /** The bytes of the encoded writes that are held back. */
  heldBytes = 0
  #queues: Map<string, Queue> | undefined

  /** `origins` gives the queue of each name that shares one with other names. */
  constructor(readonly origins?: Map<string, string>) {}

  /** Has these names of one store use the queue `origin`. */
  setOrigin(names: readonly string[], origin: string): void {
    for (const name of names) {
      if (name === origin) this.origins?.delete(name)
      else this.origins?.set(name, origin)
    }
  }

  /** Whether no write of this store is being held back. */
  isIdle(store: string): boolean {
    return this.#queues === undefined || !this.#queues.has(this.origins?.get(store) ?? store)
  }

  /**
   * Runs `write` after the earlier writes to `keys`, at once if there are none. Later ones wait
   * until it settles, or calls `sent` to say that it has its place in the writer's queue.
   */
  async run<T>(name: string, keys: Keys, write: (sent: () => void) => Promise<T>): Promise<T> {
    const store = this.origins?.get(name) ?? name
    const queues = (this.#queues ??= new Map<string, Queue>())
    const queue = queues.get(store) ?? {
      keys: new Map(),
      all: undefined,
      recent: new Set(),
      waiting: new Set(),
    }
    queues.set(store, queue)
    const earlier = new Set(keys ? [queue.all, ...keys.map((key) => queue.keys.get(key))] : queue.recent)
    earlier.delete(undefined)

    let release!: () => void
    const turn = new Promise<void>((resolve) => (release = resolve))
    if (!keys) queue.recent.clear()
    queue.recent.add(turn)
    queue.waiting.add(turn)
    if (keys) for (const key of keys) queue.keys.set(key, turn)
    else queue.all = turn

    const sent = (): void => {
      if (!queue.waiting.delete(turn)) return
      for (const key of keys ?? []) if (queue.keys.get(key) === turn) queue.keys.delete(key)
      queue.recent.delete(turn)
      if (queue.all === turn) queue.all = undefined
      if (queue.waiting.size === 0) queues.delete(store)
      if (queues.size === 0) this.#queues = undefined
      release()
    }
    try {
      if (earlier.size > 0) await Promise.all(earlier)
      return await write(sent)
    } finally {
      sent()
    }
  }

  /** Like `run`, for a write to every key of two stores. */
  runOnBoth<T>(one: string, other: string, write: (sent: () => void) => Promise<T>): Promise<T> {
    const [first, second] = [one, other].map((name) => this.origins?.get(name) ?? name)
    if (first === second) return this.run(one, undefined, write)
    // Both places are taken now, so that no later write gets between.
    let release!: () => void
    const released = new Promise<void>((resolve) => (release = resolve))
    let hasTurn = false
    const turn = new Promise<void>((resolve) => {
      void this.run(other, undefined, () => {
        hasTurn = true
        resolve()
        return released
      })
    })
    return this.run(one, undefined, async (sent) => {
      if (!hasTurn) await turn
      return write(() => {
        release()
        sent()
      })
    }).finally(release)
  }

  /** Resolves once the held-back writes that name `key` have been sent or have failed. Later writes do not wait. */
  afterWritesTo(store: string, key: string): Promise<void> | undefined {
    return this.#queues?.get(this.origins?.get(store) ?? store)?.keys.get(key)
  }

  /** Settles once the writes that are held back now have been sent or have failed. */
  drained(): Promise<unknown> | undefined {
    return this.#queues && Promise.all([...this.#queues.values()].flatMap((queue) => [...queue.waiting]))
  }
}
