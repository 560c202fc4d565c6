// Keeps one handle's writes to a relation in call order.
//
// The store does that for blind writes. A write that must read first (`replace`, `removeTo`) is a
// transaction, which would overtake earlier writes and be overtaken by later ones.
import type { Database, Transaction } from '../../db/index.js'

/** Writes that were called one after the other and may run side by side. */
interface Phase {
  kind: string
  /** Settles when the phase before has ended. */
  start: Promise<unknown> | undefined
  /** Writes that have not been started. While there are any, a new one may not start at once. */
  waiting: number
  unsettled: Set<Promise<unknown>>
  lastOnNode: Map<string, Promise<unknown>>
}

export const BLIND = 'blind'

export class Order {
  static readonly #all = new WeakMap<object, Map<string, Order>>()
  #phase: Phase | undefined
  /** In a transaction: the savepoints of this relation that have not ended. */
  savepoints = 0

  /** Shared by every object that stands for this relation on this handle or transaction. */
  static of(owner: Database | Transaction, name: string): Order {
    const orders = Order.#all.get(owner) ?? new Map<string, Order>()
    const order = orders.get(name) ?? new Order()
    Order.#all.set(owner, orders.set(name, order))
    return order
  }

  /** Whether a blind write would start at once. */
  get isClear(): boolean {
    const phase = this.#phase
    return !phase || (phase.kind === BLIND && phase.waiting === 0)
  }

  /** Settles once every write so far has. */
  settled(): Promise<unknown> | undefined {
    return this.#phase && Promise.all(this.#phase.unsettled)
  }

  /** Runs `write` after earlier writes of other kinds, and after those of its kind on the same `node`. */
  run<T>(kind: string, node: string | undefined, write: () => Promise<T>): Promise<T> {
    const phase = this.#enter(kind)
    const before = (node === undefined ? undefined : phase.lastOnNode.get(node)) ?? phase.start
    if (before) phase.waiting++
    const result = before
      ? before.then(() => {
          if (--phase.waiting === 0) phase.start = undefined
          return write()
        })
      : write()

    const leave = (): void => {
      phase.unsettled.delete(done)
      if (node !== undefined && phase.lastOnNode.get(node) === done) phase.lastOnNode.delete(node)
      if (phase.unsettled.size === 0 && this.#phase === phase) this.#phase = undefined
    }
    const done: Promise<unknown> = result.then(leave, leave)
    phase.unsettled.add(done)
    if (node !== undefined) phase.lastOnNode.set(node, done)
    return result
  }

  #enter(kind: string): Phase {
    if (this.#phase?.kind === kind) return this.#phase
    const start = this.settled()
    return (this.#phase = { kind, start, waiting: 0, unsettled: new Set(), lastOnNode: new Map() })
  }
}
