// One child set or reference of a live set: the relation behind it, opened when it is first used.
import { type EdgeChange, relation, type Relation } from '../relation/index.js'
import { idOf } from '../shared/key-id.js'
import { outsideBatch } from './batch.js'
import { subscribe } from './subscribe.js'
import { Link } from './link.js'
import type { LiveRecord } from './record.js'
import type { Registry } from './registry.js'

export class LinkDefinition {
  #opening: Promise<Relation> | undefined

  constructor(
    readonly parents: Registry,
    readonly field: string,
    readonly isSingle: boolean,
    readonly target: () => Registry,
  ) {}

  of(parent: LiveRecord): Link {
    const link = parent.links.get(this.field) ?? new Link(this, parent)
    parent.links.set(this.field, link)
    return link
  }

  async edges(): Promise<Relation> {
    this.parents.checkOpen()
    return (this.#opening ??= outsideBatch(() => this.#open()).catch((error: unknown) => {
      this.#opening = undefined
      throw error
    }))
  }

  async #open(): Promise<Relation> {
    const {
      store,
      report,
      closing: { signal },
      settings: { buffer },
    } = this.parents
    const view =
      store.prefix.length > 0 ? `@${Buffer.from(idOf(store.prefix), 'latin1').toString('hex')}` : ''
    const edges = await relation(store.database, `${store.name}${view}.${this.field}`, {
      from: store,
      to: this.target().store,
    })
    subscribe({
      watch: () => edges.watch({ persistent: false, signal, buffer }),
      onEvent: (event) => this.#onEvent(event),
      resync: () => this.#resync(),
      report,
      signal,
    })
    return edges
  }

  async #onEvent(event: EdgeChange): Promise<void> {
    if (!('from' in event)) return this.#resync()
    await this.parents.peek(event.from)?.links.get(this.field)?.recheck(event.to)
  }

  async #resync(): Promise<void> {
    for (const parent of this.parents.records()) {
      const link = parent.links.get(this.field)
      if (link) for (const child of Array.from(link.loaded)) await link.recheck(child.key)
    }
  }
}
