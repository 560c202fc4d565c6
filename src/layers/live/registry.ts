// The objects of one live set, and the watcher that keeps them current.
import { type Change, decodeKey, encodeKey, type Key, type Store } from '../../db/index.js'
import { CairnError, type ErrorDetails } from '../../util/errors.js'
import { show } from '../../util/options.js'
import { type Report, reporter } from '../../util/reporter.js'
import { idOf } from '../shared/key-id.js'
import { outsideBatch } from './batch.js'
import { follow } from './follow.js'
import type { LinkDefinition } from './link-definition.js'
import { Listeners } from './listeners.js'
import { LiveRecord, recordOf } from './record.js'
import type { LiveChange } from './types.js'
import { build, copy, type Fields, kindOf, same, slotsOf } from './values.js'

interface Settings {
  key?: string | undefined
  defaults?: Fields | undefined
  buffer?: number | undefined
  onError?: ((error: unknown) => void) | undefined
}

export interface Filter {
  matches(record: LiveRecord): boolean
  readonly listeners: Listeners
}

export class Registry {
  readonly report: Report
  readonly listeners: Listeners
  readonly links = new Map<string, LinkDefinition>()
  /** The views that have listeners. */
  readonly views = new Set<Filter>()
  /** These three sets are all that holds a record strongly. */
  readonly unsaved = new Set<LiveRecord>()
  readonly observed = new Set<unknown>()
  /** Announced ahead of the watcher, and kept so that its event is not announced again. */
  readonly #early = new Set<LiveRecord>()
  readonly closing = new AbortController()
  readonly #held = new Map<string, WeakRef<LiveRecord>>()
  readonly #collected = new FinalizationRegistry<string>((id) => {
    if (!this.#held.get(id)?.deref()) this.#held.delete(id)
  })

  constructor(
    readonly store: Store,
    readonly settings: Settings,
  ) {
    this.report = reporter(settings.onError)
    this.listeners = new Listeners(this.report)
    const { signal } = this.closing
    follow({
      watch: () => store.watch({ persistent: false, signal, buffer: settings.buffer }),
      hear: (event) => this.#hear(event),
      catchUp: () => this.#catchUp(),
      report: this.report,
      signal,
    })
  }

  get isHeard(): boolean {
    return this.listeners.isUsed || this.views.size > 0
  }

  /** The fields of an error about the store, or about one of its records. */
  about(key?: Key): ErrorDetails {
    const { name, prefix } = this.store
    return {
      store: name,
      key: key === undefined || prefix.length === 0 ? key : ([...prefix, key].flat() as Key),
    }
  }

  checkOpen(key?: Key): void {
    if (this.closing.signal.aborted)
      throw new CairnError(
        'CLOSED',
        `the live set of ${this.store.name} is closed; call live again`,
        this.about(key),
      )
  }

  checkEditable(field: unknown, key: Key): void {
    this.checkOpen(key)
    if (field === this.settings.key) throw this.#keyIsFixed(key)
    this.#checkNotLink(field, key)
  }

  /** A key that is a Date or bytes can be changed in place, with no assignment to refuse. */
  checkKeyKept(from: unknown, to: unknown, key: Key): void {
    const field = this.settings.key
    if (field !== undefined && !same((from as Fields)[field], (to as Fields)[field]))
      throw this.#keyIsFixed(key)
  }

  /** A private copy of a record's value, with its missing fields filled in. */
  withDefaults(value: unknown, key: Key | undefined): Fields {
    if (kindOf(value) !== 'object')
      throw new CairnError(
        'INVALID_VALUE',
        `${show(value)} cannot be a live object of ${this.store.name}; it must be a plain object`,
        this.about(key),
      )
    const fields = new Map(slotsOf(value))
    for (const field of fields.keys()) this.#checkNotLink(field, key)
    for (const [field, fallback] of Object.entries(this.settings.defaults ?? {})) {
      // A default must not make a record name another key than its own.
      if (fields.get(field) === undefined)
        fields.set(field, field === this.settings.key ? (key ?? fallback) : fallback)
    }
    return copy(build({}, [...fields]) as Fields, this.about(key))
  }

  /** The key of one of this set's objects, or the key itself. */
  keyOf(objectOrKey: unknown): Key {
    const record = recordOf(objectOrKey)
    if (!record || record.object !== objectOrKey) return objectOrKey as Key
    if (record.registry === this) return record.key
    throw new CairnError(
      'INVALID_VALUE',
      `the object belongs to another live set, of ${record.registry.store.name}; pass one of this set of ${this.store.name}`,
      this.about(),
    )
  }

  peek(key: Key): LiveRecord | undefined {
    return this.#held.get(idOf(key))?.deref()
  }

  /** The key's one record. It is registered before it is read, so no event can fall between the two. */
  hold(key: Key): LiveRecord {
    const known = this.peek(key)
    if (known) return known
    const record = new LiveRecord(this, decodeKey(encodeKey(key)), idOf(key))
    this.#held.set(record.id, new WeakRef(record))
    this.#collected.register(record, record.id)
    return record
  }

  /** The key's record as of now, which may turn out not to exist. */
  async load(key: Key, asCaller = false): Promise<LiveRecord> {
    this.checkOpen(key)
    const record = this.hold(key)
    await record.read(asCaller)
    record.show('stored')
    return record
  }

  held(): LiveRecord[] {
    return [...this.#held.values()].flatMap((reference) => reference.deref() ?? [])
  }

  /** Tells listeners once that a record came or went, whether a call or the watcher learns it first. */
  announce(record: LiveRecord, exists: boolean, heardAt?: number): void {
    const { announced } = record
    if (
      heardAt !== undefined &&
      announced &&
      (announced.exists ? heardAt < announced.version : heardAt <= announced.version)
    )
      return
    const isNews = announced?.exists !== exists
    if (heardAt !== undefined) this.#early.delete(record)
    // With no listener the event may have passed unheeded, and then nothing would let the record go.
    else if (isNews && this.isHeard) this.#early.add(record)
    if (!isNews) return
    record.announced = { exists, version: heardAt ?? record.version }
    // A batch has told them already.
    if (record.staged.size === 0) outsideBatch(() => this.moved(record, exists))
  }

  moved(record: LiveRecord, exists: boolean): void {
    this.listeners.moved(record.object, exists)
    for (const view of Array.from(this.views))
      if (view.matches(record)) view.listeners.moved(record.object, exists)
  }

  updated(record: LiveRecord, change: LiveChange): void {
    this.listeners.updated(record.object, change)
    for (const view of this.viewsWith(record)) view.listeners.updated(record.object, change)
  }

  viewsWith(record: LiveRecord): Filter[] {
    return record.exists ? [...this.views].filter((view) => view.matches(record)) : []
  }

  moveInViews(record: LiveRecord, before: Filter[]): void {
    const now = this.viewsWith(record)
    for (const view of before) if (!now.includes(view)) view.listeners.moved(record.object, false)
    for (const view of now) if (!before.includes(view)) view.listeners.moved(record.object, true)
  }

  #keyIsFixed(key: Key): CairnError {
    return new CairnError(
      'INVALID_KEY',
      `${show(this.settings.key)} is the key and cannot change; add a new object and remove this one`,
      this.about(key),
    )
  }

  #checkNotLink(field: unknown, key: Key | undefined): void {
    if (!this.links.has(field as string)) return
    throw new CairnError(
      'INVALID_VALUE',
      `${show(field)} is a child set or a reference, and cannot be a field of the record; use its add or set method`,
      this.about(key),
    )
  }

  #hear({ op, key, value, previous, version: committed }: Change): void {
    // One commit can expire or clear a key and write it anew, so a removal ranks just below its commit.
    const version = value === undefined ? committed - 0.25 : committed
    if (key === undefined) {
      for (const record of this.held()) {
        const wasStored = record.isStored
        record.accept(undefined, version)
        if (wasStored && !record.isStored) this.announce(record, false, version)
        else if (!record.isStored) this.#early.delete(record)
      }
      return
    }
    const record = this.isHeard ? this.hold(key) : this.peek(key)
    if (!record) return
    // A read has found it gone since, and the event that says so is still to come.
    if (op === 'update' && record.isLoaded && !record.isStored && record.announced?.exists === false) return
    if (!record.isLoaded && previous !== undefined) {
      // The old value has no version of its own; it is from just before this commit.
      record.accept(previous, committed - 0.5)
      record.show()
    }
    const wasStored = record.isStored
    record.accept(value, version)
    record.show(wasStored ? 'stored' : undefined)
    if (op !== 'update') this.announce(record, op === 'insert', version)
  }

  async #catchUp(): Promise<void> {
    for (const record of this.held()) {
      const wasGone = record.isLoaded && !record.isStored
      await record.read()
      record.show('stored')
      if (wasGone && record.isStored) this.announce(record, true)
    }
    this.#early.clear()
  }
}
