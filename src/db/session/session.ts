import type { Message } from '../../native/message.js'
import { type NumberReader, type Reader, request, scratch } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import { WriteOrder } from '../../util/write-order.js'
import type { Table } from '../store/table.js'
import type { Transaction } from '../transaction/transaction.js'
import type { Connection } from './connection.js'
import type { SnapshotHandle } from './snapshot-handle.js'

/** Where reads and writes go: a database handle, or a transaction on one. */
export abstract class Session {
  abstract readonly connection: Connection
  abstract readonly readOnly: boolean
  /** Where a read that may take long runs. In a transaction it must keep its place among the calls. */
  abstract readonly slowReadMode: Mode
  /** What users know it by, if it is a transaction. */
  abstract readonly transaction: Transaction | undefined
  snapshots: Set<SnapshotHandle> | undefined

  constructor(
    readonly handle: number,
    readonly order: WriteOrder,
  ) {}

  /** Throws unless a new call may start. */
  abstract check(): void

  /** Throws unless a scan that has started may go on. */
  abstract checkOpen(): void

  /** Sends the ops in `message`, which `beginWrite` started. Puts need the `table` that encoded them. */
  abstract write<T>(message: Message, answer: NumberReader<T>, table?: Table): Promise<T>

  /** Sends a read, which is `CLOSED` if the database closes under it. */
  request<T>(message: Message, read: Reader<T>): T | Promise<T> {
    return request(message, read, this.connection)
  }

  beginWrite(message: Message = scratch): Message {
    return message.begin(Request.Write, Mode.Here, this.handle)
  }

  protected releaseSnapshots(): void {
    if (this.snapshots) for (const held of this.snapshots) held.release()
  }
}
