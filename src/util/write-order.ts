// Keeps one thread's writes to a key in call order.
//
// The writer's queue does that by itself for writes that are sent at once. This is for the others
// (an update, a write that awaits its schema) and for whatever is called after them on the same keys.

/** Encoded keys as Latin-1, or `undefined` for every key of the store. */
export type Keys = readonly string[] | undefined

interface Line {
  /** The last write that waits for each key. */
  keys: Map<string, Promise<void>>
  /** The last write that waits for all of them. */
  all: Promise<void> | undefined
  /** What the next write to all of them must wait for: `all`, and whatever came after it. */
  recent: Set<Promise<void>>
  waiting: Set<Promise<void>>
}

export class WriteOrder {
  /** The bytes of the encoded writes that are held back. */
  heldBytes = 0
  #lines: Map<string, Line> | undefined

  /** Whether no write of this store is being held back. */
  isIdle(store: string): boolean {
    return this.#lines === undefined || !this.#lines.has(store)
  }

  /**
   * Runs `write` after the earlier writes to `keys`, at once if there are none. Later ones wait
   * until it settles, or calls `sent` to say that it has its place in the writer's queue.
   */
  async run<T>(store: string, keys: Keys, write: (sent: () => void) => Promise<T>): Promise<T> {
    const lines = (this.#lines ??= new Map<string, Line>())
    const line = lines.get(store) ?? {
      keys: new Map(),
      all: undefined,
      recent: new Set(),
      waiting: new Set(),
    }
    lines.set(store, line)
    const earlier = new Set(keys ? [line.all, ...keys.map((key) => line.keys.get(key))] : line.recent)
    earlier.delete(undefined)

    let letOthersOn!: () => void
    const turn = new Promise<void>((resolve) => (letOthersOn = resolve))
    if (!keys) line.recent.clear()
    line.recent.add(turn)
    line.waiting.add(turn)
    if (keys) for (const key of keys) line.keys.set(key, turn)
    else line.all = turn

    const sent = (): void => {
      if (!line.waiting.delete(turn)) return
      for (const key of keys ?? []) if (line.keys.get(key) === turn) line.keys.delete(key)
      line.recent.delete(turn)
      if (line.all === turn) line.all = undefined
      if (line.waiting.size === 0) lines.delete(store)
      if (lines.size === 0) this.#lines = undefined
      letOthersOn()
    }
    try {
      if (earlier.size > 0) await Promise.all(earlier)
      return await write(sent)
    } finally {
      sent()
    }
  }

  /** Settles once the writes that are held back now have been sent or have failed. */
  drained(): Promise<unknown> | undefined {
    return this.#lines && Promise.all([...this.#lines.values()].flatMap((line) => [...line.waiting]))
  }
}
