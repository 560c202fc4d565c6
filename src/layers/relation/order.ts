// Keeps one handle's writes to a relation in call order.
//
// The store does that for blind writes. A write that must read first (`replace`, `removeTo`) is a
// transaction, which would overtake earlier writes and be overtaken by later ones.
import type { Database, Transaction } from '../../db/index.js'
import { WriteQueue } from '../shared/write-queue.js'

const queues = new WeakMap<object, Map<string, EdgeQueue>>()

const queueNames = new WeakMap<object, Map<string, string>>()

/** One name for the queue of a relation that has these: its own, and then its aliases. */
export function queueNameOf(owner: Database | Transaction, names: string[]): string {
  const known = queueNames.get(owner) ?? new Map<string, string>()
  const queue = names.map((name) => known.get(name)).find(Boolean) ?? names[1] ?? names[0]
  for (const name of names) known.set(name, queue)
  queueNames.set(owner, known)
  return queue
}

/** The queue that every object for this relation shares, on this handle or in this transaction. */
export function queueOf(owner: Database | Transaction, name: string): EdgeQueue {
  const byName = queues.get(owner) ?? new Map<string, EdgeQueue>()
  const queue = byName.get(name) ?? new EdgeQueue()
  queues.set(owner, byName.set(name, queue))
  return queue
}

class EdgeQueue extends WriteQueue {
  /** In a transaction: the savepoints of this relation that have not ended. */
  savepoints = 0
  #lastFlipped = false

  /** Runs a transaction on the edges of `node`, side by side with those on other nodes at the same end. */
  rewrite<T>(flipped: boolean, node: string, write: () => Promise<T>): Promise<T> {
    // Any source may share an edge with any target, so an empty write to every key separates the two ends.
    if (flipped !== this.#lastFlipped && !this.isIdle) void this.run(undefined, async () => {})
    this.#lastFlipped = flipped
    return this.run([node], () => this.committed()?.then(write) ?? write())
  }
}
