// The order of a live Map or Set. It changes in place, so iterators that are under way go on as on a plain one.
import { keptInOrder } from './values.js'

type Keyed = Map<unknown, unknown> | Set<unknown>

const ITERATOR = Object.getPrototypeOf(Object.getPrototypeOf([].values())) as object

export class CollectionOrder {
  readonly #raw: Keyed
  readonly #native: Keyed
  /** A number for each insertion. A slot keeps its number when it moves only to make room for another writer's slot. */
  readonly #insertions = new Map<unknown, number>()
  #count = 0

  constructor(raw: Keyed) {
    this.#raw = raw
    this.#native = raw instanceof Map ? Map.prototype : Set.prototype
  }

  has(slot: unknown): boolean {
    return this.#insertions.has(slot)
  }

  put(slot: unknown, item: unknown): void {
    if (this.#raw instanceof Map) Map.prototype.set.call(this.#raw, slot, item)
    else Set.prototype.add.call(this.#raw, slot)
    if (!this.has(slot)) this.#insertions.set(slot, this.#count++)
  }

  delete(slot: unknown): void {
    this.#native.delete.call(this.#raw, slot)
    this.#insertions.delete(slot)
  }

  /** Sets the contents to `slots` with the fewest moves. Returns whether the remaining slots changed their order. */
  arrange(slots: [unknown, unknown][]): boolean {
    const wanted = new Map(slots)
    for (const slot of this.#slots()) if (!wanted.has(slot)) this.delete(slot)
    const present = [...this.#slots()]
    const staying = [...wanted.keys()].filter((slot) => this.has(slot))
    const reinserted = staying.slice(keptInOrder(present, staying))
    for (const slot of reinserted) this.delete(slot)
    for (const [slot] of slots.slice(keptInOrder(present, [...wanted.keys()])))
      this.#native.delete.call(this.#raw, slot)
    for (const [slot, item] of slots) this.put(slot, item)
    return reinserted.length > 0
  }

  /** The methods that iterate, which visit each insertion once. */
  readers(): Record<PropertyKey, unknown> {
    const raw = this.#raw
    const itemAt = (slot: unknown): unknown => (raw instanceof Map ? raw.get(slot) : slot)
    const keys = () => this.#iterate((slot) => slot)
    const values = () => this.#iterate(itemAt)
    const entries = () => this.#iterate((slot) => [slot, itemAt(slot)])
    const forEach = (visit: (item: unknown, slot: unknown, all: Keyed) => void, self?: unknown): void => {
      if (typeof visit !== 'function') return Reflect.apply(this.#native.forEach, raw, [visit]) as void
      for (const slot of keys()) visit.call(self, itemAt(slot), slot, raw)
    }
    return { keys, values, entries, forEach, [Symbol.iterator]: raw instanceof Map ? entries : values }
  }

  #slots(): IterableIterator<unknown> {
    return this.#native.keys.call(this.#raw)
  }

  /** Not a generator, which `break` would close. */
  #iterate(give: (slot: unknown) => unknown): IterableIterator<unknown> {
    const [slots, seen] = [this.#slots(), new Set<number>()]
    const next = (): IteratorResult<unknown> => {
      for (const slot of slots) {
        const insertion = this.#insertions.get(slot) ?? this.#count++
        if (seen.has(insertion)) continue
        seen.add(insertion)
        return { value: give(slot), done: false }
      }
      return { value: undefined, done: true }
    }
    return Object.create(ITERATOR, { next: { value: next } }) as IterableIterator<unknown>
  }
}
