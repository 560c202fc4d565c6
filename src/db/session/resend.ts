// Encodes writes again that were encoded for other indexes than their store has by now.
//
// The writer hands back the first such write and every later one from the same handle. New writes
// are held here meanwhile, so that all of them go out again in the order they were called.
import { fenceLength } from '../../native/ops.js'
import { asNothing, type NumberReader, scratch, send, sendForNumber } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import type { PendingRequest, StaleWriteHandler } from '../../native/waiters.js'
import type { Table } from '../store/table.js'
import type { Connection } from './connection.js'

type Write = PendingRequest & { ops: Buffer; subject: Table | undefined }

export class Resender implements StaleWriteHandler {
  #handedBack: Write[] = []
  #held: Write[] = []
  isActive = false

  constructor(readonly connection: Connection) {}

  /** How many writes wait here. */
  get size(): number {
    return this.#handedBack.length + this.#held.length
  }

  onStale(request: PendingRequest, ops: Buffer): void {
    this.#handedBack.push({ ...request, ops } as Write)
    // Not at once, because the port is in the middle of its replies.
    if (!this.isActive) queueMicrotask(() => void this.#run())
    this.isActive = true
  }

  hold<T>(ops: Buffer, read: NumberReader<T>, subject: Table | undefined): Promise<T> {
    return new Promise<T>((resolve, reject) =>
      this.#held.push({ ops, resolve, reject, read, origin: this, subject }),
    )
  }

  async #run(): Promise<void> {
    const { connection } = this
    // An empty write follows all that are on their way, so once it is back they all are.
    await new Promise<unknown>((back) => {
      sendForNumber(connection.beginWrite(), asNothing, { onStale: back }).then(back, back)
    }).catch(() => {})

    const failures = new Map<unknown, unknown>()
    for (const table of new Set([...this.#handedBack, ...this.#held].map(({ subject }) => subject))) {
      await table?.refresh(connection).catch((error: unknown) => failures.set(table, error))
    }
    const ready: Write[] = []
    const encode = (write: Write): void => {
      if (failures.has(write.subject)) throw failures.get(write.subject)
      ready.push({ ...write, ops: encodeAgain(write) })
    }
    // An index's function may itself write, which adds to `#held` during the loop.
    for (const writes of [this.#handedBack, this.#held]) forEachOrReject(writes, encode)
    ;[this.#handedBack, this.#held, this.isActive] = [[], [], false]
    try {
      send(scratch.begin(Request.Resume, Mode.Here, connection.handle))
    } catch {
      // The handle is closed, which each write below then meets too.
    }
    forEachOrReject(ready, ({ ops, read, subject, resolve, reject }) => {
      sendForNumber(connection.beginWrite().raw(ops), read as NumberReader<unknown>, this, subject).then(
        resolve,
        reject,
      )
    })
  }
}

function encodeAgain({ ops, subject }: Write): Buffer {
  if (!subject) return ops
  const fence = fenceLength(ops)
  const again = subject.encodeAgain(ops.subarray(fence))
  return fence === 0 ? again : Buffer.concat([ops.subarray(0, fence), again])
}

function forEachOrReject(writes: Write[], work: (write: Write) => void): void {
  for (const write of writes) {
    try {
      work(write)
    } catch (error) {
      write.reject(error)
    }
  }
}
