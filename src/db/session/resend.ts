// Encodes writes again that were encoded for other indexes than their store has by now.
//
// The writer hands back the first such write and every later one from the same handle. New writes
// are held here meanwhile, so that all of them go out again in the order they were called.
import {
  asNothing,
  type NumberReader,
  type PendingRequest,
  scratch,
  send,
  sendForNumber,
  type StaleWriteHandler,
} from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import type { Table } from '../store/table.js'
import type { Connection } from './connection.js'

interface Write {
  ops: Buffer
  waiter: PendingRequest
}

export class Resender implements StaleWriteHandler {
  readonly #connection: Connection
  #handedBack: Write[] = []
  #held: Write[] = []
  isActive = false

  constructor(connection: Connection) {
    this.#connection = connection
  }

  onStale(waiter: PendingRequest, ops: Buffer): void {
    this.#handedBack.push({ waiter, ops })
    if (this.isActive) return
    this.isActive = true
    // Not at once, because the port is in the middle of its replies.
    queueMicrotask(() => void this.#run())
  }

  hold<T>(ops: Buffer, read: NumberReader<T>, table: Table | undefined): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      this.#held.push({ ops, waiter: { resolve, reject, read, origin: this, subject: table } })
    })
  }

  async #run(): Promise<void> {
    const connection = this.#connection
    // An empty write follows all that are on their way, so once it is back they all are.
    await new Promise<unknown>((back) => {
      sendForNumber(connection.beginWrite(), asNothing, { onStale: back }).then(back, back)
    }).catch(() => {})

    const failures = new Map<unknown, unknown>()
    for (const table of new Set([...this.#handedBack, ...this.#held].map(tableOf))) {
      await table?.refresh(connection).catch((error: unknown) => failures.set(table, error))
    }
    const ready: Write[] = []
    // An index's function may itself write, which adds to `#held` during the loop.
    for (const writes of [this.#handedBack, this.#held]) {
      for (const write of writes) {
        attempt(write, () => {
          const table = tableOf(write)
          if (failures.has(table)) throw failures.get(table)
          ready.push({ ...write, ops: table ? table.encodeAgain(write.ops) : write.ops })
        })
      }
    }
    this.#handedBack = []
    this.#held = []
    this.isActive = false
    try {
      send(scratch.begin(Request.Resume, Mode.Here, connection.handle))
    } catch (error) {
      return ready.forEach(({ waiter }) => waiter.reject(error))
    }
    for (const write of ready) {
      const { resolve, reject, read, subject } = write.waiter
      attempt(write, () => {
        sendForNumber(
          connection.beginWrite().raw(write.ops),
          read as NumberReader<unknown>,
          this,
          subject,
        ).then(resolve, reject)
      })
    }
  }
}

function tableOf(write: Write): Table | undefined {
  return write.waiter.subject as Table | undefined
}

function attempt(write: Write, work: () => void): void {
  try {
    work()
  } catch (error) {
    write.waiter.reject(error)
  }
}
