// Tells which writes belong to a migration step, so that each can carry the op that checks the step's turn.
import type { AsyncLocalStorage } from 'node:async_hooks'
import { fenceContext } from '../../util/fence-context.js'
import type { Connection } from './connection.js'

/** Tracking slows every promise down, so it is on only while a fence stands. */
const context = fenceContext as AsyncLocalStorage<readonly Fence[]>
const standing = new Set<Fence>()

/** The fence for what the caller writes to this database now, through any handle of this thread. */
export function currentFence(connection: Connection): Fence | undefined {
  if (standing.size === 0) return undefined
  return context
    .getStore()
    ?.findLast((fence) => standing.has(fence) && fence.instanceId === connection.instanceId)
}

/** For upkeep that a step may happen to start, and that outlives it. */
export function withoutFence<T>(work: () => T): T {
  return standing.size === 0 ? work() : context.run([], work)
}

export class Fence {
  readonly instanceId: number

  /** `op` is what a commit must pass. */
  constructor(
    connection: Connection,
    readonly op: Buffer,
  ) {
    this.instanceId = connection.instanceId
    standing.add(this)
  }

  /** Runs `work`, and all that it starts, behind the fence. */
  run<T>(work: () => T): T {
    return context.run([...(context.getStore() ?? []), this], work)
  }

  /** Only for a step that has been applied. What any other step has left running must stay refused. */
  lift(): void {
    standing.delete(this)
    if (standing.size === 0) context.disable()
  }
}
