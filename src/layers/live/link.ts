// The edges of one object in one relation, which callers see as a child set or a reference.
import type { Key } from '../../db/index.js'
import type { ErrorDetails } from '../../util/errors.js'
import { mapInSlices } from '../../util/event-loop.js'
import { WriteOrder } from '../../util/write-order.js'
import type { Relation } from '../relation/index.js'
import { idOf } from '../shared/key-id.js'
import { type Batch, currentBatch, type Participant } from './batch.js'
import { ChildSet, Reference } from './children.js'
import type { LinkDefinition } from './link-definition.js'
import { Listeners } from './listeners.js'
import type { LiveRecord } from './record.js'
import type { LiveChange } from './types.js'

export class Link implements Participant {
  readonly exposed: object
  readonly listeners: Listeners
  /** The children that have been loaded through this link. Their changes bubble up to the parent. */
  readonly loaded = new Set<LiveRecord>()
  readonly #staged = new Map<Batch, Map<LiveRecord, boolean>>()
  readonly #order = new WriteOrder()

  constructor(
    readonly definition: LinkDefinition,
    readonly parent: LiveRecord,
  ) {
    const { observed, report } = parent.registry
    this.exposed = definition.isSingle ? new Reference(this) : new ChildSet(this)
    this.listeners = new Listeners(report, (used) => {
      if (!used) return void observed.delete(this)
      observed.add(this)
      definition.edges().catch(report)
    })
  }

  get about(): ErrorDetails {
    return this.parent.about
  }

  async keys(): Promise<Key[]> {
    const stored = await (await this.definition.edges()).targets(this.parent.key)
    const keys = new Map<string, Key>()
    await mapInSlices(stored, (key) => keys.set(idOf(key), key))
    for (const [child, isMember] of this.#overlay() ?? []) {
      if (isMember) keys.set(child.id, child.key)
      else keys.delete(child.id)
    }
    return [...keys.values()].filter((key) => !this.#isRemovedInBatch(key))
  }

  async size(): Promise<number> {
    if (currentBatch()) return (await this.keys()).length
    return (await this.definition.edges()).countFrom(this.parent.key)
  }

  async has(key: Key): Promise<boolean> {
    if (this.#isRemovedInBatch(key)) return false
    const child = this.definition.target().peek(key)
    return (child && this.#overlay()?.get(child)) ?? (await this.definition.edges()).has(this.parent.key, key)
  }

  get(key: Key): Promise<LiveRecord | undefined> {
    return this.#inOrder(async () => {
      if (!(await this.has(key))) return undefined
      const child = await this.definition.target().load(key, true)
      if (!child.exists) return undefined
      if (!this.#overlay()?.has(child)) this.#attach(child, true)
      return child
    })
  }

  /** Makes `child` a member or not, and gives whether that changed anything. */
  put(child: LiveRecord, isMember: boolean): Promise<boolean> {
    return this.#inOrder(async () => {
      const edges = await this.definition.edges()
      if ((await this.has(child.key)) === isMember) return false
      if (isMember) for (const end of [this.parent, child]) end.checkExists()
      const [from, to] = [this.parent.key, child.key]
      const write = (on: Relation): Promise<unknown> => (isMember ? on.add(from, to) : on.remove(from, to))
      if (!this.#stage([[child, isMember]], write, edges)) {
        await write(edges)
        this.#attach(child, isMember)
      }
      this.#emitMembership(child, isMember, 'local')
      return true
    })
  }

  /** Makes `child` the only member, in one commit. */
  replace(child: LiveRecord | undefined): Promise<void> {
    return this.#inOrder(async () => {
      const edges = await this.definition.edges()
      for (const end of [this.parent, child]) end?.checkExists()
      const old = await Promise.all((await this.keys()).map((key) => this.definition.target().load(key)))
      const moves = old.filter((each) => each !== child).map((each): [LiveRecord, boolean] => [each, false])
      if (child && !old.includes(child)) moves.push([child, true])
      const write = (on: Relation): Promise<void> => on.replace(this.parent.key, child ? [child.key] : [])
      if (!this.#stage(moves, write, edges)) {
        await write(edges)
        for (const move of moves) this.#attach(...move)
      }
      if (moves.length === 0) return
      const path = [this.definition.field]
      this.parent.emit({
        path,
        value: child?.object,
        previous: old[0]?.object,
        object: this.parent.object,
        origin: 'local',
      })
    })
  }

  /** Reads the edge again after an event, because the event may be older than a local write. */
  recheck(key: Key): Promise<void> {
    return this.#inOrder(async () => {
      const isMember = await this.has(key)
      const children = this.definition.target()
      const child = isMember ? await children.load(key) : children.peek(key)
      if (!child || this.loaded.has(child) === isMember || (isMember && !child.exists)) return
      this.#attach(child, isMember)
      if (![...this.#staged.values()].some((moves) => moves.has(child)))
        this.#emitMembership(child, isMember, 'stored')
    })
  }

  bubble(child: LiveRecord, change: LiveChange, visited: readonly LiveRecord[]): void {
    if (!(this.#overlay()?.get(child) ?? this.loaded.has(child))) return
    this.listeners.emitUpdate(child.object, change)
    this.parent.emit({ ...change, path: [...this.#pathTo(child), ...change.path] }, visited)
  }

  prepare(): Promise<unknown> {
    return Promise.resolve(this.#order.drained())
  }

  finish(batch: Batch, committed: boolean): Promise<void> {
    return this.#inOrder(async () => {
      for (const [child, isMember] of this.#staged.get(batch) ?? [])
        this.#attach(child, committed ? isMember : this.loaded.has(child))
      this.#staged.delete(batch)
    })
  }

  #stage(
    moves: [LiveRecord, boolean][],
    write: (on: Relation) => Promise<unknown>,
    edges: Relation,
  ): boolean {
    const batch = currentBatch()
    if (!batch) return false
    batch.enlist(this.parent.registry.store.database, this, (tx) => write(edges.in(tx)))
    this.#staged.set(batch, new Map([...(this.#overlay() ?? []), ...moves]))
    for (const [child] of moves) child.parents.add(this)
    return true
  }

  #overlay(): Map<LiveRecord, boolean> | undefined {
    const batch = currentBatch()
    return batch && this.#staged.get(batch)
  }

  #isRemovedInBatch(key: Key): boolean {
    const batch = currentBatch()
    return batch !== undefined && this.definition.target().peek(key)?.staged.get(batch) === false
  }

  #attach(child: LiveRecord, isMember: boolean): void {
    this.loaded[isMember ? 'add' : 'delete'](child)
    child.parents[isMember ? 'add' : 'delete'](this)
  }

  #pathTo(child: LiveRecord): unknown[] {
    const { field, isSingle } = this.definition
    return isSingle ? [field] : [field, child.key]
  }

  #emitMembership(child: LiveRecord, isMember: boolean, origin: LiveChange['origin']): void {
    const [value, previous] = isMember ? [child.object, undefined] : [undefined, child.object]
    this.listeners.emitMembership(child.object, isMember)
    this.parent.emit({ path: this.#pathTo(child), value, previous, object: this.parent.object, origin })
  }

  #inOrder<T>(work: () => Promise<T>): Promise<T> {
    return this.#order.run(this.definition.field, undefined, () => Promise.resolve().then(work))
  }
}
