// Sends entries to the backend, one at a time for each key, and holds those that write-back still owes it.
//
// Invariant: an owed entry leaves only when the backend has it, a newer one replaces it, or it is forgotten.
import { WriteOrder } from '../../util/write-order.js'
import { keyOf } from '../shared/key-id.js'
import type { Entry } from './entry.js'
import type { LruBackend } from './types.js'

/** Enough for a store to share one sync among many, without handing a backend the whole cache at once. */
const FLUSH_WIDTH = 1000
const BACKEND = 'backend'

export class Writer {
  readonly #backend: LruBackend<unknown>
  readonly #order = new WriteOrder()
  readonly #sending = new Map<Entry, Promise<void>>()
  readonly owed = new Map<string, Entry>()
  /** Owed entries that the backend refused and the cache has no room for. */
  readonly stranded = new Map<string, Entry>()
  strandedBytes = 0

  constructor(backend: LruBackend<unknown>) {
    this.#backend = backend
  }

  tail(id: string): Promise<void> | undefined {
    return this.#order.afterWritesTo(BACKEND, id)
  }

  async settled(): Promise<void> {
    await this.#order.drained()
  }

  strand(entry: Entry): void {
    if (this.owed.get(entry.id) !== entry || this.stranded.has(entry.id)) return
    this.stranded.set(entry.id, entry)
    this.strandedBytes += entry.bytes
  }

  unstrand(id: string): void {
    this.strandedBytes -= this.stranded.get(id)?.bytes ?? 0
    this.stranded.delete(id)
  }

  release(id: string): void {
    this.owed.delete(id)
    this.unstrand(id)
  }

  /** `onStored` runs before anything that waits for this key goes on. */
  send(entry: Entry, onStored?: () => void): Promise<void> {
    const underWay = this.#sending.get(entry)
    if (underWay) return underWay
    const { id, value } = entry
    const sent = this.#order.run(BACKEND, [id], async () => {
      // The backend may call the cache, so the cache finishes its own bookkeeping first.
      await Promise.resolve()
      try {
        await (value === undefined ? this.#backend.delete(keyOf(id)) : this.#backend.put(keyOf(id), value))
        if (this.owed.get(id) === entry) this.release(id)
        onStored?.()
      } finally {
        this.#sending.delete(entry)
      }
    })
    this.#sending.set(entry, sent)
    return sent
  }

  /** Tries what is owed under each of these ids, whatever becomes of the others, and gives the failures. */
  async pay(ids: string[]): Promise<unknown[]> {
    const failures: unknown[] = []
    for (let start = 0; start < ids.length; start += FLUSH_WIDTH) {
      const entries = ids.slice(start, start + FLUSH_WIDTH).flatMap((id) => this.owed.get(id) ?? [])
      await Promise.all(entries.map((entry) => this.send(entry).catch((error) => failures.push(error))))
    }
    return failures
  }
}
