// One live object. Invariant: it holds the newest stored value that it knows, with its unsaved drafts merged on top.
import { fenceContext } from '../../util/fence-context.js'
import type { Entry, Key, Store } from '../../db/index.js'
import { CairnError, type ErrorDetails } from '../../util/errors.js'
import { show } from '../../util/options.js'
import { type Batch, currentBatch, notify, outsideBatch, type Participant } from './batch.js'
import type { Link } from './link.js'
import { undone } from './listeners.js'
import type { Registry } from './registry.js'
import { type TreeEdit, nodeOf, type TreeOwner, TreeNode } from './tree.js'
import type { LiveChange } from './types.js'
import { copy, type Fields, identical, merge, same, withHolesOf } from './values.js'

export type Handler = (value: unknown, previous: unknown, change: LiveChange) => unknown
/** Gives the handler of a field, if there is one. */
export type Handlers = (field: string) => Handler | undefined

/** A run of assignments that is written as one. */
interface Draft {
  /** `undefined` when the draft makes the record. */
  from: unknown
  /** The value after the assignments. Set when the draft is sealed. */
  to?: unknown
  readonly batch: Batch | undefined
  readonly fences?: object | undefined
}

export function recordOf(value: unknown): LiveRecord | undefined {
  return nodeOf(value)?.record as LiveRecord | undefined
}

export class LiveRecord implements TreeOwner, Participant {
  readonly #root = new TreeNode({}, this)
  readonly object = this.#root.exposed as Fields
  readonly observers = new Set<Handlers>()
  /** The record's child sets and references that have been used. */
  readonly links = new Map<string, Link>()
  /** The links through which this record has been loaded as a child. */
  readonly parents = new Set<Link>()
  /** Whether the record exists, for each unfinished batch that added or removed it. */
  readonly staged = new Map<Batch, boolean>()
  /** The version of the newest commit that the record has seen. */
  version = -1
  isStored = false
  /** What the set's listeners were last told, and as of which version. */
  announced: { exists: boolean; version: number } | undefined
  #stored: unknown
  /** The object's value at the last refresh or seal. The object differs from it by the assignments made since. */
  #base: unknown = {}
  #wasRefreshed = false
  #drafts: Draft[] = []
  #lastWrite: Promise<unknown> = Promise.resolve()
  readonly #writes = new Set<Promise<void>>()

  constructor(
    readonly registry: Registry,
    readonly key: Key,
    readonly id: string,
  ) {
    for (const [field, definition] of registry.links)
      Object.defineProperty(this.#root.raw, field, { get: () => definition.of(this).exposed })
  }

  get about(): ErrorDetails {
    return this.registry.about(this.key)
  }

  get exists(): boolean {
    const batch = currentBatch()
    return (batch && this.staged.get(batch)) ?? this.isStored
  }

  get isLoaded(): boolean {
    return this.#stored !== undefined
  }

  checkExists(): void {
    if (this.exists) return
    throw new CairnError(
      'NOT_FOUND',
      `${show(this.key)} of ${this.registry.store.name} was removed or has expired; add it again before changing it`,
      this.about,
    )
  }

  edit(path: unknown[], apply: () => TreeEdit | undefined): void {
    const { registry } = this
    registry.checkEditable(path[0], this.key)
    this.checkExists()
    const batch = currentBatch()
    const last = this.#drafts.at(-1)
    const canJoin =
      last && last.to === undefined && last.batch === batch && last.fences === fenceContext.getStore()
    if (!canJoin) this.#begin(batch)
    const views = registry.viewsWith(this)
    const edit = apply()
    if (!edit) return
    registry.updateViews(this, views)
    this.emit({ ...edit, object: this.object, origin: 'local' })
  }

  saveUntrackedChanges(): void {
    if (!this.exists || this.registry.closing.signal.aborted || this.#openDraft) return
    if (!same(this.#base, this.object)) this.#begin(currentBatch())
  }

  /** Records the value that a commit stored, unless a later commit has been seen. */
  accept(value: unknown, version: number): void {
    if (version <= this.version) return
    if (value !== undefined) this.#stored = this.registry.withDefaults(value, this.key)
    this.version = version
    this.isStored = value !== undefined
  }

  /** Reads the record. Scanning fires no get triggers, which are for the caller's own reads. */
  async read(asCaller = false): Promise<void> {
    const { store } = this.registry
    const { key, version } = this
    const entry: Entry<unknown> | undefined = asCaller
      ? await store.getEntry(key)
      : (await store.records({ gte: key, lte: key, limit: 1 }).toArray())[0]
    if (entry) return this.accept(entry.value, entry.version)
    // Absence has no version, so it counts only if nothing newer arrived during the read.
    if (this.version !== version || !this.isStored) return
    this.isStored = false
    this.registry.announce(this, false)
  }

  /** Rebuilds the object from the stored value and the drafts. With `origin`, tells observers what changed. */
  refresh(origin?: LiveChange['origin']): void {
    const open = this.#openDraft
    let expected = this.#stored
    for (const draft of this.#drafts) if (draft !== open) expected = merge(draft.from, draft.to, expected)
    if (expected === undefined) return
    expected = withHolesOf(this.#base, expected)
    const target = identical(this.#base, this.object)
      ? expected
      : merge(this.#base, copy(this.object), expected)
    this.#base = expected
    if (open) open.from = expected
    const views = this.registry.viewsWith(this)
    const edits: TreeEdit[] = []
    this.#root.patch(target, [], edits)
    const isFirst = !this.#wasRefreshed
    this.#wasRefreshed = true
    if (!origin || isFirst || edits.length === 0) return
    outsideBatch(() => {
      this.registry.updateViews(this, views)
      for (const edit of edits) this.emit({ ...edit, object: this.object, origin })
    })
  }

  /** Tells the record's observers, its set and then its parents. `visited` ends a cycle of children. */
  emit(change: LiveChange, visited: readonly LiveRecord[] = []): void {
    if (visited.includes(this)) return
    const { report } = this.registry
    const [field] = change.path
    const isDirect = change.path.length === 1 && !this.registry.links.has(field as string)
    for (const handlers of Array.from(this.observers)) {
      for (const name of field === '*' ? ['*'] : [field, '*']) {
        const handler = handlers(name as string)
        if (!handler) continue
        const holder = this.object[field as string]
        const call = (delivered: LiveChange): unknown =>
          isDirect || name === '*'
            ? handler(delivered.value, delivered.previous, delivered)
            : handler(holder, holder, delivered)
        notify({ deliver: () => call(change), revert: () => call(undone(change)), report })
      }
    }
    this.registry.emitUpdate(this, change)
    for (const link of Array.from(this.parents)) link.bubble(this, change, [...visited, this])
  }

  /** Adds the record with `value`, or removes it, in a way that only `batch` sees. */
  stage(batch: Batch, value: Fields | undefined, write: (store: Store) => Promise<unknown>): void {
    const { store } = this.registry
    batch.enlist(store.database, this, (tx) => write(store.in(tx)))
    this.#seal()
    this.#base = copy(this.object)
    this.staged.set(batch, value !== undefined)
    this.registry.unsaved.add(this)
    if (value) this.#drafts.push({ from: undefined, to: value, batch })
    this.refresh()
    this.registry.emitMembership(this, value !== undefined)
  }

  /** Resolves when the writes begun so far have committed or failed. */
  prepare(): Promise<unknown> {
    return this.#lastWrite
  }

  async finish(batch: Batch, committed: boolean): Promise<void> {
    const own = this.#drafts.filter((draft) => draft.batch === batch)
    if (committed) {
      await this.read().catch(() => this.#assumeStored(own))
      if (this.staged.has(batch)) this.registry.announce(this, this.isStored)
    }
    this.staged.delete(batch)
    this.#drop(own)
    this.refresh(committed ? 'stored' : undefined)
  }

  async saved(): Promise<void> {
    if (!currentBatch()) this.saveUntrackedChanges()
    const batches = [...this.#drafts.map((draft) => draft.batch), ...this.staged.keys()]
    if (batches.some((batch) => batch && batch === currentBatch()))
      throw new CairnError(
        'INVALID_OPTION',
        'saved would wait for the batch that is waiting for it; await the batch instead',
        this.about,
      )
    await Promise.all([...this.#writes, ...batches.map((batch) => batch?.outcome)])
  }

  /** The draft that still takes assignments. */
  get #openDraft(): Draft | undefined {
    const last = this.#drafts.at(-1)
    return last?.to === undefined ? last : undefined
  }

  #seal(): void {
    const open = this.#openDraft
    if (open) open.to = this.#base = copy(this.object)
  }

  #begin(batch: Batch | undefined): void {
    const { store, unsaved } = this.registry
    this.#seal()
    const draft: Draft = { from: this.#base, batch, fences: fenceContext.getStore() }
    const apply = (current: unknown): unknown => {
      if (draft === this.#openDraft) this.#seal()
      this.registry.checkKeyKept(draft.from, draft.to, this.key)
      return merge(draft.from, draft.to, this.registry.withDefaults(current, this.key))
    }
    if (batch) batch.enlist(store.database, this, (tx) => store.in(tx).update(this.key, apply))
    this.#drafts.push(draft)
    unsaved.add(this)
    if (batch) return
    // The update starts now, so closing and exiting wait for it, and takes its content once this tick is over.
    const update = store.update(this.key, (current) => Promise.resolve(current).then(apply))
    const write = this.#finishWrite(draft, update, this.#lastWrite)
    this.#writes.add(write)
    this.#lastWrite = write.catch(this.registry.report).finally(() => this.#writes.delete(write))
  }

  async #finishWrite(draft: Draft, update: Promise<unknown>, earlier: Promise<unknown>): Promise<void> {
    const [outcome] = await Promise.allSettled([update, earlier])
    const failed = outcome.status === 'rejected'
    // The draft stays until its version is known, or an older event would take the object back.
    await this.read().catch(() => failed || this.#assumeStored([draft]))
    this.#drop([draft])
    this.refresh(failed ? 'undo' : 'stored')
    if (failed) throw outcome.reason
  }

  /** Treats committed drafts as stored when they cannot be read back, as when the database is closing. */
  #assumeStored(drafts: Draft[]): void {
    for (const { from, to } of drafts) this.#stored = merge(from, to, this.#stored)
  }

  #drop(drafts: Draft[]): void {
    if (drafts.some((draft) => draft === this.#openDraft)) this.#seal()
    this.#drafts = this.#drafts.filter((draft) => !drafts.includes(draft))
    if (this.#drafts.length === 0 && this.staged.size === 0) this.registry.unsaved.delete(this)
  }
}
