// The objects of one live set, and the watcher that keeps them current.
import { type Change, decodeKey, encodeKey, type Key, type Store } from '../../db/index.js'
import { CairnError, type ErrorDetails } from '../../util/errors.js'
import { show } from '../../util/options.js'
import { type Report, reporter } from '../../util/reporter.js'
import { idOf } from '../shared/key-id.js'
import { outsideBatch } from './batch.js'
import { subscribe } from './subscribe.js'
import { KeyFields } from './key-fields.js'
import type { LinkDefinition } from './link-definition.js'
import { Listeners } from './listeners.js'
import { LiveRecord, recordOf } from './record.js'
import type { LiveChange } from './types.js'
import { build, copy, type Fields, kindOf, same, slotsOf } from './values.js'

interface Settings {
  key?: string | readonly string[] | undefined
  defaults?: Fields | undefined
  buffer?: number | undefined
  onError?: ((error: unknown) => void) | undefined
}

export interface ViewFilter {
  matches(record: LiveRecord): boolean
  readonly listeners: Listeners
}

export class Registry {
  readonly report: Report
  readonly listeners: Listeners
  readonly keyFields: KeyFields
  readonly links = new Map<string, LinkDefinition>()
  /** The views that have listeners. */
  readonly views = new Set<ViewFilter>()
  /** `unsaved`, `observed` and `#announcedEarly` are the registry's only strong references to records. */
  readonly unsaved = new Set<LiveRecord>()
  readonly observed = new Set<unknown>()
  /** Records announced before the watcher's event came, kept so that the event is not announced again. */
  readonly #announcedEarly = new Set<LiveRecord>()
  readonly closing = new AbortController()
  readonly #records = new Map<string, WeakRef<LiveRecord>>()
  readonly #collected = new FinalizationRegistry<string>((id) => {
    if (!this.#records.get(id)?.deref()) this.#records.delete(id)
  })

  constructor(
    readonly store: Store,
    readonly settings: Settings,
  ) {
    this.keyFields = new KeyFields(store, settings.key)
    this.report = reporter(settings.onError)
    this.listeners = new Listeners(this.report)
    const { signal } = this.closing
    subscribe({
      watch: () => store.watch({ persistent: false, signal, buffer: settings.buffer }),
      onEvent: (event) => this.#onEvent(event),
      resync: () => this.#resync(),
      report: this.report,
      signal,
    })
  }

  get hasListeners(): boolean {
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
    if (this.keyFields.includes(field)) throw this.#keyIsFixed(field, key)
    this.#checkNotLink(field, key)
  }

  /** A key that is a Date or bytes can be changed in place, with no assignment to refuse. */
  checkKeyKept(from: unknown, to: unknown, key: Key): void {
    for (const field of this.keyFields.names)
      if (!same((from as Fields)[field], (to as Fields)[field])) throw this.#keyIsFixed(field, key)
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
      if (fields.get(field) !== undefined) continue
      const isOfKey = key !== undefined && this.keyFields.includes(field)
      fields.set(field, isOfKey ? this.keyFields.fieldsOf(key).get(field) : fallback)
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
    return this.#records.get(idOf(key))?.deref()
  }

  /** The key's only record. It is registered before it is read, so that no event is missed in between. */
  recordFor(key: Key): LiveRecord {
    const known = this.peek(key)
    if (known) return known
    const record = new LiveRecord(this, decodeKey(encodeKey(key)), idOf(key))
    this.#records.set(record.id, new WeakRef(record))
    this.#collected.register(record, record.id)
    return record
  }

  /** The key's record as of now, which may turn out not to exist. */
  async load(key: Key, asCaller = false): Promise<LiveRecord> {
    this.checkOpen(key)
    const record = this.recordFor(key)
    await record.read(asCaller)
    record.refresh('stored')
    return record
  }

  records(): LiveRecord[] {
    return [...this.#records.values()].flatMap((reference) => reference.deref() ?? [])
  }

  /** Tells listeners once that a record was added or removed, whether a call or the watcher learns of it first. */
  announce(record: LiveRecord, exists: boolean, eventVersion?: number): void {
    const { announced } = record
    if (
      eventVersion !== undefined &&
      announced &&
      (announced.exists ? eventVersion < announced.version : eventVersion <= announced.version)
    )
      return
    const hasChanged = announced?.exists !== exists
    if (eventVersion !== undefined) this.#announcedEarly.delete(record)
    // Without listeners the event may have been ignored already, and then nothing would release the record.
    else if (hasChanged && this.hasListeners) this.#announcedEarly.add(record)
    if (!hasChanged) return
    record.announced = { exists, version: eventVersion ?? record.version }
    // A batch that staged the record has told the listeners already.
    if (record.staged.size === 0) outsideBatch(() => this.emitMembership(record, exists))
  }

  emitMembership(record: LiveRecord, exists: boolean): void {
    this.listeners.emitMembership(record.object, exists)
    for (const view of Array.from(this.views))
      if (view.matches(record)) view.listeners.emitMembership(record.object, exists)
  }

  emitUpdate(record: LiveRecord, change: LiveChange): void {
    this.listeners.emitUpdate(record.object, change)
    for (const view of this.viewsWith(record)) view.listeners.emitUpdate(record.object, change)
  }

  viewsWith(record: LiveRecord): ViewFilter[] {
    return record.exists ? [...this.views].filter((view) => view.matches(record)) : []
  }

  updateViews(record: LiveRecord, before: ViewFilter[]): void {
    const now = this.viewsWith(record)
    for (const view of before) if (!now.includes(view)) view.listeners.emitMembership(record.object, false)
    for (const view of now) if (!before.includes(view)) view.listeners.emitMembership(record.object, true)
  }

  #keyIsFixed(field: unknown, key: Key): CairnError {
    return new CairnError(
      'INVALID_KEY',
      `${show(field)} is ${this.keyFields.names.length > 1 ? 'part of ' : ''}the key and cannot change; add a new object and remove this one`,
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

  #onEvent({ op, key, value, previous, version: committed }: Change): void {
    // One commit can expire or clear a key and write it anew, so a removal ranks just below its commit.
    const version = value === undefined ? committed - 0.25 : committed
    if (key === undefined) {
      for (const record of this.records()) {
        const wasStored = record.isStored
        record.accept(undefined, version)
        if (wasStored && !record.isStored) this.announce(record, false, version)
        else if (!record.isStored) this.#announcedEarly.delete(record)
      }
      return
    }
    const record = this.hasListeners ? this.recordFor(key) : this.peek(key)
    if (!record) return
    // A later read found the record deleted, and the event for that delete is still to come.
    if (op === 'update' && record.isLoaded && !record.isStored && record.announced?.exists === false) return
    if (!record.isLoaded && previous !== undefined) {
      // The old value has no version of its own; it is from just before this commit.
      record.accept(previous, committed - 0.5)
      record.refresh()
    }
    const wasStored = record.isStored
    record.accept(value, version)
    record.refresh(wasStored ? 'stored' : undefined)
    if (op !== 'update') this.announce(record, op === 'insert', version)
  }

  async #resync(): Promise<void> {
    for (const record of this.records()) {
      const wasGone = record.isLoaded && !record.isStored
      await record.read()
      record.refresh('stored')
      if (wasGone && record.isStored) this.announce(record, true)
    }
    this.#announcedEarly.clear()
  }
}
