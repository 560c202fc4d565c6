// Invariant: a backend call may fill the cache only while it holds its key's claim, which every later write
// of the key takes away. Without that, a slow read or write would bring back an old value.
import type { Key } from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { CairnError, messageOf } from '../../util/errors.js'
import { callable, checkOptions, invalidOption, oneOf, positive, show } from '../../util/options.js'
import { type Report, reporter } from '../../util/reporter.js'
import { having, keysRules } from '../../util/rules.js'
import { idOf, keyOf } from '../shared/key-id.js'
import type { Entry } from './entry.js'
import { Recent } from './recent.js'
import type { Lru, LruBackend, LruOptions } from './types.js'
import { Writer } from './writer.js'

const rules = {
  over: having('an object with get, put, delete and keys methods', 'get', 'put', 'delete', 'keys'),
  maxEntries: positive,
  maxBytes: positive,
  mode: oneOf('write-through', 'write-back'),
  sizeOf: callable,
  onError: callable,
}
const nowhere: LruBackend<unknown> = { get() {}, put() {}, delete() {}, keys: () => [] }

/** Makes a cache, alone or in front of a backend. It does not see writes that go around it. */
export function lru<Value = unknown, K extends Key = Key>(options: LruOptions<Value, K>): Lru<Value, K> {
  options = checkedOptions('lru', options, rules)
  if (options.maxEntries === undefined && options.maxBytes === undefined)
    throw invalidOption('lru has no limit; pass maxEntries, maxBytes or both')
  if (options.mode === 'write-back' && !options.over)
    throw invalidOption("lru has nowhere to write back to; pass over, or leave out mode: 'write-back'")
  if (options.sizeOf && options.maxBytes === undefined)
    throw invalidOption('lru uses sizeOf only for maxBytes; pass both or neither')
  return new Cache(options as LruOptions<unknown>) as Lru<unknown> as Lru<Value, K>
}

class Cache implements Lru {
  readonly #backend: LruBackend<unknown>
  readonly #writesBack: boolean
  readonly #report: Report
  readonly #recent: Recent
  readonly #writer: Writer
  readonly #claims = new Map<string, object>()
  readonly #reads = new Map<string, Promise<unknown>>()
  #retrying: Promise<unknown[]> | undefined
  #closing: Promise<void> | undefined

  constructor(options: LruOptions<unknown>) {
    this.#backend = options.over ?? nowhere
    this.#writesBack = options.mode === 'write-back'
    this.#report = reporter(options.onError, 'an evicted entry was not stored, and waits for flush(): ')
    this.#recent = new Recent(options.maxEntries, options.maxBytes, options.sizeOf)
    this.#writer = new Writer(this.#backend)
  }

  get size(): number {
    return this.#recent.size
  }

  get bytes(): number {
    return this.#recent.bytes
  }

  async get(key: Key): Promise<unknown> {
    const id = this.#identify(key)
    const cached = this.#recent.use(id)
    if (cached) return cached.value
    const owed = this.#writer.owed.get(id)
    if (owed) {
      if (owed.value !== undefined && owed.bytes <= this.#recent.maxBytes) void this.#admit(owed)
      return owed.value
    }
    if (this.#backend === nowhere) return undefined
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
    const entry = { id, value, bytes: this.#recent.measure(id, value) }
    if (this.#backend !== nowhere && !this.#writesBack) return this.#writeThrough(entry)
    if (this.#backend === nowhere && entry.bytes > this.#recent.maxBytes) {
      const facts = `the entry is ${entry.bytes} bytes and maxBytes is ${this.#recent.maxBytes}`
      throw new CairnError('VALUE_TOO_LARGE', `${facts}; raise maxBytes, or give the cache a backend`, {
        key: keyOf(id),
      })
    }
    if (this.#hasNoRoomFor(id)) return this.#refuse(id)
    this.#drop(id)
    if (this.#writesBack) this.#writer.owed.set(id, entry)
    await this.#admit(entry)
  }

  async delete(key: Key): Promise<void> {
    const id = this.#identify(key)
    if (this.#hasNoRoomFor(id)) return this.#refuse(id)
    this.#drop(id)
    const entry = { id, value: undefined, bytes: id.length }
    if (this.#writesBack) this.#writer.owed.set(id, entry)
    try {
      await this.#writer.send(entry)
    } catch (error) {
      this.#writer.strand(entry)
      throw error
    }
  }

  async keys(options?: { prefix?: string }): Promise<Key[]> {
    this.#checkOpen()
    checkOptions('keys', options, keysRules)
    const prefix = options?.prefix
    // Taken first: an entry that is stored during the listing might otherwise show in neither place.
    const owed = [...this.#writer.owed.values()]
    const ids = new Set(this.#backend === nowhere ? this.#recent.ids() : [])
    await this.#writer.settled()
    for await (const key of await this.#backend.keys(prefix === undefined ? {} : { prefix }))
      ids.add(idOf(key))
    for (const { id, value } of owed) {
      if (value === undefined) ids.delete(id)
      else ids.add(id)
    }
    const keys = [...ids].sort().map(keyOf)
    return prefix === undefined ? keys : keys.filter((key) => startsWith(key, prefix))
  }

  forget(key: Key): void {
    this.#drop(this.#identify(key))
  }

  async flush(): Promise<void> {
    this.#checkOpen()
    const earlier = this.#writer.settled()
    const failures = await this.#writer.pay([...this.#writer.owed.keys()])
    await earlier
    if (failures.length > 0) throw failures[0]
  }

  async close(): Promise<void> {
    await (this.#closing ??= this.flush().then(
      () => {
        this.#claims.clear()
        this.#recent.clear()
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

  #drop(id: string): void {
    this.#recent.remove(id)
    this.#claims.delete(id)
    this.#reads.delete(id)
    this.#writer.release(id)
  }

  #startRead(id: string): Promise<unknown> {
    const read: Promise<unknown> = Promise.resolve(this.#writer.tail(id))
      .then(async () => {
        const written = this.#recent.use(id)
        if (written) return written.value
        const value = await this.#backend.get(keyOf(id))
        // A read's claim is its place in `#reads`.
        if (value !== undefined && this.#reads.get(id) === read && !this.#closing)
          void this.#admit({ id, value, bytes: this.#recent.measure(id, value) })
        return value
      })
      .finally(() => {
        if (this.#reads.get(id) === read) this.#reads.delete(id)
      })
    this.#reads.set(id, read)
    return read
  }

  async #writeThrough(entry: Entry): Promise<void> {
    const claimed = (): boolean => this.#claims.get(entry.id) === entry
    this.#drop(entry.id)
    this.#claims.set(entry.id, entry)
    try {
      await this.#writer.send(entry, () => claimed() && this.#recent.admit(entry))
    } finally {
      if (claimed()) this.#claims.delete(entry.id)
    }
  }

  /** Resolves when the backend has answered for what the entry evicted. Never rejects. */
  #admit(entry: Entry): Promise<unknown> {
    this.#writer.unstrand(entry.id)
    const owed = this.#recent.admit(entry).filter((each) => this.#writer.owed.get(each.id) === each)
    return Promise.all(owed.map((each) => this.#writer.send(each).catch((error) => this.#keep(each, error))))
  }

  #keep(entry: Entry, error: unknown): void {
    if (!this.#recent.holds(entry)) this.#writer.strand(entry)
    this.#report(error)
  }

  /** A failing backend may leave us holding as much again as the limits allow. */
  #hasNoRoomFor(id: string): boolean {
    const { stranded, strandedBytes, owed } = this.#writer
    const full = stranded.size >= this.#recent.maxEntries || strandedBytes >= this.#recent.maxBytes
    return full && !owed.has(id)
  }

  /** Even a retry that works cannot save the write: by then it could overtake a later one of its key. */
  async #refuse(id: string): Promise<never> {
    const ids = [...this.#writer.stranded.keys()]
    const [cause] = await (this.#retrying ??= this.#writer.pay(ids).finally(() => {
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
