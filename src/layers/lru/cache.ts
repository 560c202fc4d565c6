// Invariant: a backend call fills the cache only if it is still its key's entry in `#reads` or `#latestPuts`.
// Every later write of the key removes that entry, or a slow call would bring back an old value.
import type { Key } from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { CairnError, messageOf } from '../../util/errors.js'
import { mapInSlices, paced } from '../../util/event-loop.js'
import { sortInSlices } from '../../util/sort.js'
import { callable, checkOptions, invalidOption, oneOf, positive, show } from '../../util/options.js'
import { type Report, reporter } from '../../util/reporter.js'
import { having, keysRules } from '../../util/rules.js'
import { idOf, keyOf } from '../shared/key-id.js'
import type { CacheEntry } from './entry.js'
import { LruList } from './lru-list.js'
import type { Lru, LruBackend, LruOptions } from './types.js'
import { BackendWriter } from './backend-writer.js'

const rules = {
  over: having('an object with get, put, delete and keys methods', 'get', 'put', 'delete', 'keys'),
  maxEntries: positive,
  maxBytes: positive,
  mode: oneOf('write-through', 'write-back'),
  sizeOf: callable,
  onError: callable,
}
const NO_BACKEND: LruBackend<unknown> = { get() {}, put() {}, delete() {}, keys: () => [] }

/** Makes a cache, alone or in front of a backend. It does not see writes that go around it. */
export function lru<Value = unknown, K extends Key = Key>(options: LruOptions<Value, K>): Lru<Value, K> {
  options = checkedOptions('lru', options, rules)
  if (options.maxEntries === undefined && options.maxBytes === undefined)
    throw invalidOption('lru has no limit; pass maxEntries, maxBytes or both')
  if (options.mode === 'write-back' && !options.over)
    throw invalidOption("lru has NO_BACKEND to write back to; pass over, or leave out mode: 'write-back'")
  if (options.sizeOf && options.maxBytes === undefined)
    throw invalidOption('lru uses sizeOf only for maxBytes; pass both or neither')
  return new Cache(options as LruOptions<unknown>) as Lru<unknown> as Lru<Value, K>
}

class Cache implements Lru {
  readonly #backend: LruBackend<unknown>
  readonly #writesBack: boolean
  readonly #report: Report
  readonly #cached: LruList
  readonly #writer: BackendWriter
  readonly #latestPuts = new Map<string, object>()
  readonly #reads = new Map<string, Promise<unknown>>()
  #retrying: Promise<unknown[]> | undefined
  #closing: Promise<void> | undefined

  constructor(options: LruOptions<unknown>) {
    this.#backend = options.over ?? NO_BACKEND
    this.#writesBack = options.mode === 'write-back'
    this.#report = reporter(options.onError, 'an evicted entry was not stored, and waits for flush(): ')
    this.#cached = new LruList(options.maxEntries, options.maxBytes, options.sizeOf)
    this.#writer = new BackendWriter(this.#backend)
  }

  get size(): number {
    return this.#cached.size
  }

  get bytes(): number {
    return this.#cached.bytes
  }

  async get(key: Key): Promise<unknown> {
    const id = this.#identify(key)
    const cached = this.#cached.use(id)
    if (cached) return paced(cached.value)
    const dirty = this.#writer.dirty.get(id)
    if (dirty) {
      if (dirty.value !== undefined && dirty.bytes <= this.#cached.maxBytes) void this.#admit(dirty)
      return paced(dirty.value)
    }
    if (this.#backend === NO_BACKEND) return paced(undefined)
    return this.#reads.get(id) ?? this.#startRead(id)
  }

  async put(key: Key, value: unknown): Promise<void> {
    const id = this.#identify(key)
    if (value === undefined)
      throw new CairnError(
        'INVALID_VALUE',
        'undefined stands for a missing key; put null, or delete the key',
        { key: keyOf(id) },
      )
    const entry = { id, value, bytes: this.#cached.measure(id, value) }
    if (this.#backend !== NO_BACKEND && !this.#writesBack) return this.#writeThrough(entry)
    if (this.#backend === NO_BACKEND && entry.bytes > this.#cached.maxBytes) {
      const facts = `the entry is ${entry.bytes} bytes and maxBytes is ${this.#cached.maxBytes}`
      throw new CairnError('VALUE_TOO_LARGE', `${facts}; raise maxBytes, or give the cache a backend`, {
        key: keyOf(id),
      })
    }
    if (this.#hasNoRoomFor(id)) return this.#rejectAsOverloaded(id)
    this.#invalidate(id)
    if (this.#writesBack) this.#writer.dirty.set(id, entry)
    await paced(this.#admit(entry))
  }

  async delete(key: Key): Promise<void> {
    const id = this.#identify(key)
    if (this.#hasNoRoomFor(id)) return this.#rejectAsOverloaded(id)
    this.#invalidate(id)
    const entry = { id, value: undefined, bytes: id.length }
    if (this.#writesBack) this.#writer.dirty.set(id, entry)
    try {
      await paced(this.#writer.send(entry))
    } catch (error) {
      this.#writer.markFailed(entry)
      throw error
    }
  }

  async keys(options?: { prefix?: string }): Promise<Key[]> {
    this.#checkOpen()
    checkOptions('keys', options, keysRules)
    const prefix = options?.prefix
    // Copied before the listing, or an entry that is stored meanwhile could be missing from both.
    const dirty = [...this.#writer.dirty.values()]
    const ids = new Set(this.#backend === NO_BACKEND ? this.#cached.ids() : [])
    await this.#writer.settled()
    for await (const key of await this.#backend.keys(prefix === undefined ? {} : { prefix }))
      await paced(ids.add(idOf(key)))
    for (const { id, value } of dirty) {
      if (value === undefined) ids.delete(id)
      else ids.add(id)
    }
    const keys = await mapInSlices(await sortInSlices([...ids], (a, b) => (a < b ? -1 : 1)), keyOf)
    return prefix === undefined ? keys : keys.filter((key) => startsWith(key, prefix))
  }

  forget(key: Key): void {
    this.#invalidate(this.#identify(key))
  }

  async flush(): Promise<void> {
    this.#checkOpen()
    const earlier = this.#writer.settled()
    const failures = await this.#writer.flush([...this.#writer.dirty.keys()])
    await earlier
    if (failures.length > 0) throw failures[0]
  }

  async close(): Promise<void> {
    await (this.#closing ??= this.flush().then(
      () => {
        this.#latestPuts.clear()
        this.#cached.clear()
      },
      (error: unknown) => {
        this.#closing = undefined
        throw error
      },
    ))
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  #checkOpen(): void {
    if (this.#closing) throw new CairnError('CLOSED', 'the cache is closed; make another with lru()')
  }

  #identify(key: Key): string {
    this.#checkOpen()
    return idOf(key)
  }

  #invalidate(id: string): void {
    this.#cached.remove(id)
    this.#latestPuts.delete(id)
    this.#reads.delete(id)
    this.#writer.markClean(id)
  }

  #startRead(id: string): Promise<unknown> {
    const read: Promise<unknown> = Promise.resolve(this.#writer.afterWritesTo(id))
      .then(async () => {
        const written = this.#cached.use(id)
        if (written) return written.value
        const value = await this.#backend.get(keyOf(id))
        if (value !== undefined && this.#reads.get(id) === read && !this.#closing)
          void this.#admit({ id, value, bytes: this.#cached.measure(id, value) })
        return value
      })
      .finally(() => {
        if (this.#reads.get(id) === read) this.#reads.delete(id)
      })
    this.#reads.set(id, read)
    return read
  }

  async #writeThrough(entry: CacheEntry): Promise<void> {
    const isLatest = (): boolean => this.#latestPuts.get(entry.id) === entry
    this.#invalidate(entry.id)
    this.#latestPuts.set(entry.id, entry)
    try {
      await this.#writer.send(entry, () => isLatest() && this.#cached.admit(entry))
    } finally {
      if (isLatest()) this.#latestPuts.delete(entry.id)
    }
  }

  /** Resolves when the backend has answered for what the entry evicted. Never rejects. */
  #admit(entry: CacheEntry): Promise<unknown> {
    this.#writer.clearFailed(entry.id)
    const dirty = this.#cached.admit(entry).filter((each) => this.#writer.dirty.get(each.id) === each)
    return Promise.all(
      dirty.map((each) => this.#writer.send(each).catch((error) => this.#onEvictionFailed(each, error))),
    )
  }

  #onEvictionFailed(entry: CacheEntry, error: unknown): void {
    if (!this.#cached.holds(entry)) this.#writer.markFailed(entry)
    this.#report(error)
  }

  /** While the backend fails, the entries that it refused may take as much room again as the cache itself. */
  #hasNoRoomFor(id: string): boolean {
    const { failed, failedBytes, dirty } = this.#writer
    const full = failed.size >= this.#cached.maxEntries || failedBytes >= this.#cached.maxBytes
    return full && !dirty.has(id)
  }

  /** Retries the failed entries, but always rejects this write: after the wait it could overtake a later one. */
  async #rejectAsOverloaded(id: string): Promise<never> {
    const ids = [...this.#writer.failed.keys()]
    const [cause] = await (this.#retrying ??= this.#writer.flush(ids).finally(() => {
      this.#retrying = undefined
    }))
    const next =
      cause === undefined
        ? 'it has them now, so write again'
        : `mend it (${show(messageOf(cause))}) and flush`
    const message = `this write was not taken, as the backend had refused ${ids.length} earlier ones; ${next}`
    throw new CairnError('OVERLOADED', message, { cause, key: keyOf(id) })
  }
}

function startsWith(key: Key, prefix: string): boolean {
  const first: unknown = Array.isArray(key) ? key[0] : key
  return typeof first === 'string' && first.startsWith(prefix)
}
