// Writes entries to the backend, in call order for each key, and holds the dirty entries of write-back mode.
//
// Invariant: an entry stays dirty until the backend has it, a newer entry replaces it, or `forget` drops it.
import { WriteOrder } from '../../util/write-order.js'
import { keyOf } from '../shared/key-id.js'
import type { CacheEntry } from './entry.js'
import type { LruBackend } from './types.js'

/** Enough for a store to share one sync among many, without handing a backend the whole cache at once. */
const FLUSH_CONCURRENCY = 1000
const BACKEND = 'backend'

export class BackendWriter {
  readonly #backend: LruBackend<unknown>
  readonly #order = new WriteOrder()
  readonly #sending = new Map<CacheEntry, Promise<void>>()
  readonly dirty = new Map<string, CacheEntry>()
  /** Dirty entries that the backend refused and that the cache has no room for. */
  readonly failed = new Map<string, CacheEntry>()
  failedBytes = 0

  constructor(backend: LruBackend<unknown>) {
    this.#backend = backend
  }

  afterWritesTo(id: string): Promise<void> | undefined {
    return this.#order.afterWritesTo(BACKEND, id)
  }

  async settled(): Promise<void> {
    await this.#order.drained()
  }

  markFailed(entry: CacheEntry): void {
    if (this.dirty.get(entry.id) !== entry || this.failed.has(entry.id)) return
    this.failed.set(entry.id, entry)
    this.failedBytes += entry.bytes
  }

  clearFailed(id: string): void {
    this.failedBytes -= this.failed.get(id)?.bytes ?? 0
    this.failed.delete(id)
  }

  markClean(id: string): void {
    this.dirty.delete(id)
    this.clearFailed(id)
  }

  /** `onStored` runs before anything that waits for this key goes on. */
  send(entry: CacheEntry, onStored?: () => void): Promise<void> {
    const inFlight = this.#sending.get(entry)
    if (inFlight) return inFlight
    const { id, value } = entry
    const sent = this.#order.run(BACKEND, [id], async () => {
      // The backend may call the cache, so the cache finishes its own bookkeeping first.
      await Promise.resolve()
      try {
        await (value === undefined ? this.#backend.delete(keyOf(id)) : this.#backend.put(keyOf(id), value))
        if (this.dirty.get(id) === entry) this.markClean(id)
        onStored?.()
      } finally {
        this.#sending.delete(entry)
      }
    })
    this.#sending.set(entry, sent)
    return sent
  }

  /** Writes the dirty entry of each id, going on after a failure, and returns the errors. */
  async flush(ids: string[]): Promise<unknown[]> {
    const failures: unknown[] = []
    for (let start = 0; start < ids.length; start += FLUSH_CONCURRENCY) {
      const entries = ids.slice(start, start + FLUSH_CONCURRENCY).flatMap((id) => this.dirty.get(id) ?? [])
      await Promise.all(entries.map((entry) => this.send(entry).catch((error) => failures.push(error))))
    }
    return failures
  }
}
