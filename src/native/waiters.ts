// The requests that await a reply, by the number that the reply will name.
//
// A program may have a million writes under way, so a request has no object of its own here.
import type { Bytes } from './message.js'

/** Takes back the ops of a write that must be encoded again. It must not call the addon at once. */
export interface StaleWriteHandler {
  onStale(waiter: PendingRequest, ops: Buffer): void
}

/** What to do with a reply. Requests in a row mostly share one. */
export interface Handling {
  /** Runs no user code, since `reply` is scratch. */
  readonly read: (reply: Bytes, start: number, end: number) => unknown
  readonly origin: StaleWriteHandler | undefined
  /** Whatever the origin needs to know of the write. */
  readonly subject: unknown
}

export interface PendingRequest extends Handling {
  resolve(value: unknown): void
  reject(error: unknown): void
}

type Settle = (outcome: unknown) => void

/** Past this many requests, a `reject` is not kept: resolving with a rejection does the same, two microtasks later. */
const FEW = 4096

const resolvers: (Settle | undefined)[] = []
const rejecters: (Settle | undefined)[] = []
const handlings: (Handling | undefined)[] = []
const freeIds: number[] = []
let lastHandling: Handling | undefined

export function count(): number {
  return resolvers.length - freeIds.length
}

/** The number that `add` will use next. */
export function nextId(): number {
  return freeIds.length > 0 ? freeIds[freeIds.length - 1] : resolvers.length
}

function keep(resolve: Settle, reject: Settle): void {
  const id = freeIds.pop() ?? resolvers.length
  resolvers[id] = resolve
  handlings[id] = lastHandling
  if (id < FEW) rejecters[id] = reject
}

export function add<T>(read: Handling['read'], origin?: StaleWriteHandler, subject?: unknown): Promise<T> {
  const last = lastHandling
  if (last?.read !== read || last.origin !== origin || last.subject !== subject)
    lastHandling = { read, origin, subject }
  return new Promise(keep) as Promise<T>
}

export function handlingOf(id: number): Handling | undefined {
  return handlings[id]
}

/** Ends the request, and gives the function that resolves it. */
export function takeResolve(id: number): Settle {
  const resolve = resolvers[id] as Settle
  resolvers[id] = handlings[id] = undefined
  if (id < FEW) rejecters[id] = undefined
  freeIds.push(id)
  return resolve
}

/** Ends the request, and gives all that is known of it. */
export function take(id: number): PendingRequest {
  const [handling, kept] = [handlings[id] as Handling, rejecters[id]]
  const resolve = takeResolve(id)
  return { ...handling, resolve, reject: kept ?? ((error) => resolve(Promise.reject(error))) }
}

/** Lets go of the room that a burst took, and of the last request's store. */
export function trim(): void {
  lastHandling = undefined
  if (resolvers.length > FEW && count() === 0) resolvers.length = handlings.length = freeIds.length = 0
}
