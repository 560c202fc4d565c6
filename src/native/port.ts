// The one module that calls the addon.
//
// Requests and responses pass through two scratch buffers that every call reuses. So no user code
// may run between `scratch.begin` and the call, and a response must be read before the next call.
import { setInterval } from 'node:timers'
import { MessageChannel } from 'node:worker_threads'
import type { CairnError } from '../util/errors.js'
import { loadAddon } from './addon.js'
import { readError } from './failures.js'
import { Bytes, Message } from './message.js'
import { Layout, Mode, ReplyStatus, Request, Status } from './protocol.js'
import * as waiters from './waiters.js'
import type { StaleWriteHandler } from './waiters.js'

const SCRATCH_BYTES = 256 << 10

const addon = loadAddon()
const input = new Bytes(Buffer.allocUnsafeSlow(SCRATCH_BYTES))
const output = new Bytes(Buffer.allocUnsafeSlow(SCRATCH_BYTES))
const port = addon.attach(input.buffer, output.buffer, collect)

export const scratch = new Message(input)

const sharedCounts = addon.commitCounts()
/** The core's own memory, to be read with `Atomics.load` and never written. */
export const commitCounts = sharedCounts ? new Int32Array(sharedCounts) : undefined

/** The last response. It starts at offset 0. */
let response = output

/**
 * Referenced only while a reply is awaited, so that a process ends once its writes are stored. A test may have
 * mocked the timers, but on Deno a message port keeps no process alive.
 */
const keepAlive: { ref(): unknown; unref(): unknown } = process.versions.deno
  ? setInterval(() => {}, 2 ** 30)
  : new MessageChannel().port1
keepAlive.unref()
/** The ids of the waiters that do not keep the process alive. */
const unreferenced = new Set<number>()

export function hasWaiters(): boolean {
  return waiters.count() > unreferenced.size
}

/** Makes the call. Gives the length of the response, or `Status.Pending` when the reply will come later. */
export function send(message: Message): number {
  message.view.setUint32(Layout.ReplyIdAt, waiters.nextId(), true)
  let status: number
  if (message.buffer === input.buffer) {
    status = addon.call(port, message.length)
  } else {
    status = addon.callWith(port, message.buffer, message.length)
    message.shrink()
  }
  response = output
  return status >= Status.Pending ? status : receiveTaken(status)
}

/** The response to the last `send`. */
export function lastResponse(): Bytes {
  const last = response
  // An oversized one must not stay in memory until the next call.
  response = output
  return last
}

/** Sends a request in the middle of reading another's response, which it leaves as it was. Gives a copy of its own. */
export function sendAside(message: Message): Buffer {
  const underneath = Buffer.from(output.buffer)
  try {
    const length = send(message)
    return asCopy(lastResponse(), length)
  } finally {
    underneath.copy(output.buffer)
  }
}

/** Sends a request that is answered with a number, now or later. */
export function sendForNumber<T>(
  message: Message,
  convert: NumberReader<T>,
  origin?: StaleWriteHandler,
  subject?: unknown,
): Promise<T> {
  if (send(message) === Status.Pending) return awaitReply(convert, origin, subject)
  return Promise.resolve(convert(output, 0))
}

/** Sends a request whose reply may never come, without keeping the process alive for it. */
export function sendUnreferenced(message: Message): Promise<unknown> | undefined {
  if (send(message) !== Status.Pending) return undefined
  unreferenced.add(waiters.nextId())
  return waiters.add(asNothing)
}

export type NumberReader<T> = (reply: Bytes, start: number) => T
export const asNothing: NumberReader<void> = () => {}
export const asNumber: NumberReader<number> = (reply, start) => reply.view.getFloat64(start, true)
export const asBoolean: NumberReader<boolean> = (reply, start) => asNumber(reply, start) !== 0

export type Reader<T> = (response: Bytes, length: number) => T

/** Sends a request, and gives what `read` makes of the response: at once if it is there at once. */
export function request<T>(message: Message, read: Reader<T>, owner?: { checkOpen(): void }): T | Promise<T> {
  const length = send(message)
  if (length !== Status.Pending) return read(lastResponse(), length)
  return awaitReply(copyReply).then(
    (reply) => read(reply, reply.buffer.length),
    (error: CairnError) => {
      // An engine that closes takes its snapshots along, and the close is what the caller must hear of.
      if (error.code === 'SNAPSHOT_EXPIRED') owner?.checkOpen()
      throw error
    },
  )
}

export function asCopy(reply: Bytes, length: number): Buffer {
  return Buffer.from(reply.buffer.subarray(0, length))
}

export function asJson<T>(reply: Bytes, length: number): T {
  return JSON.parse(reply.buffer.toString('utf8', 0, length)) as T
}

/** Ends a transaction or kept snapshot without committing. */
export function release(handle: number): void {
  send(scratch.begin(Request.Release, Mode.Unanswered, handle))
}

function awaitReply<T>(
  read: (reply: Bytes, start: number, end: number) => T,
  origin?: StaleWriteHandler,
  subject?: unknown,
): Promise<T> {
  if (!hasWaiters()) keepAlive.ref()
  return waiters.add(read, origin, subject)
}

function copyReply(reply: Bytes, start: number, end: number): Bytes {
  return new Bytes(Buffer.from(reply.buffer.subarray(start, end)))
}

function receiveTaken(status: number): number {
  const taken = addon.take(port)
  if (status === Status.Failed) throw readError(taken, 0, taken.length)
  response = new Bytes(taken)
  return taken.length
}

function collect(): void {
  const status = addon.collect(port)
  response = output
  const length = status >= 0 ? status : receiveTaken(status)
  const replies = lastResponse()
  for (let at = 0; at < length;) {
    const id = replies.view.getUint32(at, true)
    const outcome: ReplyStatus = replies.buffer[at + 4]
    const start = at + 9
    at = start + replies.view.getUint32(at + 5, true)
    const handling = waiters.handlingOf(id)
    if (handling === undefined) continue
    if (unreferenced.size > 0) unreferenced.delete(id)
    if (outcome === ReplyStatus.Succeeded) waiters.takeResolve(id)(handling.read(replies, start, at))
    else if (outcome === ReplyStatus.Failed) waiters.take(id).reject(readError(replies.buffer, start, at))
    else handling.origin?.onStale(waiters.take(id), copyReply(replies, start, at).buffer)
  }
  if (hasWaiters()) return
  keepAlive.unref()
  waiters.trim()
}
