// Fetches a plan's rows from the addon in batches, and decodes them one at a time.
//
// The addon keeps no position, only a snapshot, and only once a scan outlasts its first batch.
import { readKey } from '../../encoding/key/read.js'
import { newHandle } from '../../native/handles.js'
import { Bytes, type Message } from '../../native/message.js'
import { release, scratch, send } from '../../native/port.js'
import { Layout, Mode, Request } from '../../native/protocol.js'
import { aborted } from '../../util/errors.js'
import { isTurnDue, nextTurn, paced } from '../../util/event-loop.js'
import { SnapshotHandle } from '../session/snapshot-handle.js'
import { entryOf } from '../store/scope.js'
import type { RawRecord } from '../store/table.js'
import { type Plan, Shape } from './plan.js'

/** Few enough that a scan which ends early has read little in vain. Later batches are larger. */
const FIRST_BATCH_ROWS = 32
const MAX_BATCH_ROWS = 2048
/** The room for a batch. A long scan has more, since it wakes another thread for each. */
const BATCH_BYTES = 64 << 10
const LONG_BATCH_BYTES = 256 << 10
/** A batch ends with the row that comes this close to the end of its room. */
const LAST_ROW_BYTES = 16 << 10
const NO_BYTES = new Bytes(Buffer.alloc(0))
const ZERO = Buffer.of(0)

/** The buffer of the last scan that ended, for the next one. */
let spare: Bytes | undefined

export class Rows<Row> {
  /** The encoded size of the values that have been taken. */
  bytesTaken = 0
  /** What is left to fetch. */
  #start: Buffer
  #end: Buffer
  #rowsLeft: number
  #fetchedAll = false
  #batchRows = FIRST_BATCH_ROWS
  /** A copy of the batch, because user code runs between its rows. */
  #batch = NO_BYTES
  #at = 0
  #batchEnd = 0
  #snapshot: SnapshotHandle | undefined
  #closed = false
  #hasBegun = false

  constructor(readonly plan: Plan) {
    this.#start = plan.start
    this.#end = plan.end
    this.#rowsLeft = plan.limit
  }

  /** Takes the snapshot now, and keeps it until `close`. */
  hold(): void {
    const { session } = this.plan.scope
    session.check()
    const handle = newHandle()
    send(scratch.begin(Request.Begin, Mode.Unanswered, session.handle).u32(handle).flag(true))
    this.#snapshot = new SnapshotHandle(handle, session, this)
    this.#snapshot.expireWhenIdle()
  }

  /** Starts again on another span of the same snapshot. */
  restart(start: Buffer, end: Buffer): void {
    this.#start = start
    this.#end = end
    this.#fetchedAll = false
    this.#batchRows = FIRST_BATCH_ROWS
    this.#at = this.#batchEnd = 0
  }

  resetLimit(): void {
    this.#rowsLeft = this.plan.limit
  }

  /** Whether `take` has a row to give. */
  advanceSync(): boolean {
    if (this.#isBuffered()) return true
    if (this.#isExhausted()) return false
    const wasHeld = this.#snapshot !== undefined
    do void this.#fetch(Mode.Here)
    while (this.#isBetweenRows())
    if (!wasHeld) this.#snapshot?.expireWhenIdle()
    return this.#at < this.#batchEnd
  }

  /** Like `advanceSync`, but lets the event loop run now and then. A promise only when it has to wait. */
  advance(): boolean | Promise<boolean> {
    const buffered = this.#isBuffered()
    if (!buffered && this.#isExhausted()) return false
    if (this.#hasBegun) return (buffered && !isTurnDue()) || this.#advanceNextTurn()
    // The first batch takes the snapshot, so it is fetched at the call, and only the answer may wait.
    this.#hasBegun = true
    return paced(buffered || this.#fetchRows())
  }

  /** Whether `take` has a row to give without a call to the addon. */
  get hasBuffered(): boolean {
    return this.#at < this.#batchEnd && this.#rowsLeft > 0
  }

  /** The stored form of the row that `take` gives next. Valid until the next `advance`. */
  peekRaw(): RawRecord & { key: Buffer } {
    const { buffer, view } = this.#batch
    const keyEnd = this.#at + 4 + view.getUint32(this.#at, true)
    const valueEnd = keyEnd + 4 + view.getUint32(keyEnd, true)
    return {
      key: buffer.subarray(this.#at + 4, keyEnd),
      bytes: buffer.subarray(keyEnd + 4, valueEnd),
      dictionary: view.getUint32(valueEnd, true),
      storeVersion: view.getUint32(valueEnd + Layout.StoreVersionAt, true),
      version: view.getFloat64(valueEnd + Layout.VersionAt, true),
    }
  }

  /** Like `take` on a plan with values, but gives the encoded key and decodes nothing. Valid until the next `advance`. */
  skip(): Buffer {
    const { key, bytes } = this.peekRaw()
    this.#rowsLeft--
    this.#at += 4 + key.length + 4 + bytes.length + Layout.DetailBytes
    this.bytesTaken += 4 + bytes.length
    return key
  }

  take(): Row {
    const { shape, scope } = this.plan
    const { buffer, view } = this.#batch
    const keyStart = this.#at + 4 + scope.prefix.length
    const keyEnd = this.#at + 4 + view.getUint32(this.#at, true)
    this.#rowsLeft--
    if (shape === Shape.Key) {
      this.#at = keyEnd
      return readKey(buffer, keyStart, keyEnd) as Row
    }
    const valueEnd = keyEnd + 4 + view.getUint32(keyEnd, true)
    this.#at = valueEnd + Layout.DetailBytes
    this.bytesTaken += valueEnd - keyEnd
    let value: unknown
    try {
      value = scope.table.coder.decode(buffer, keyEnd + 4, valueEnd, view.getUint32(valueEnd, true))
    } catch (cause) {
      throw scope.table.undecodable(buffer.subarray(keyStart - scope.prefix.length, keyEnd), cause)
    }
    const storeVersion = view.getUint32(valueEnd + Layout.StoreVersionAt, true)
    if (storeVersion !== scope.table.version) value = this.#upgrade(value, storeVersion, keyStart, keyEnd)
    scope.table.cache?.unshared(value)
    if (shape === Shape.Value) return value as Row
    const key = readKey(buffer, keyStart, keyEnd)
    return (shape === Shape.Pair ? [key, value] : entryOf(scope.table, key, value, view, valueEnd)) as Row
  }

  close(): void {
    this.#closed = true
    this.#snapshot?.release()
    if (this.#batch.buffer.length === BATCH_BYTES) spare = this.#batch
    this.#batch = NO_BYTES
    this.#at = this.#batchEnd = 0
  }

  #upgrade(value: unknown, from: number, keyStart: number, keyEnd: number): unknown {
    const { table, prefix } = this.plan.scope
    const { buffer } = this.#batch
    return table.converter.upgrade(value, from, () => buffer.subarray(keyStart - prefix.length, keyEnd))
  }

  #isBuffered(): boolean {
    if (this.#closed) return false
    const { scope, signal } = this.plan
    if (this.#batch === NO_BYTES) scope.session.check()
    else scope.session.checkOpen()
    if (signal?.aborted) throw aborted(signal)
    this.#snapshot?.use()
    return this.hasBuffered
  }

  #isExhausted(): boolean {
    return this.#closed || this.#fetchedAll || this.#rowsLeft <= 0
  }

  /** A lookup under a prefix gives an empty batch when it has passed over many rows outside that. */
  #isBetweenRows(): boolean {
    return this.#batchEnd === 0 && !this.#isExhausted()
  }

  #fetchRows(): boolean | Promise<boolean> {
    const found = this.#fetch(Mode.HereIfQuick)
    if (typeof found === 'boolean') return found || this.#goOn()
    return found.then((late) => late || this.#goOn())
  }

  #goOn(): boolean | Promise<boolean> {
    return this.#isBetweenRows() && this.#advanceNextTurn()
  }

  async #advanceNextTurn(): Promise<boolean> {
    await nextTurn()
    if (!this.#isBuffered()) return !this.#isExhausted() && this.#fetchRows()
    // A scan that is working through a batch slowly is not idle.
    if (this.#snapshot && !this.#fetchedAll)
      send(scratch.begin(Request.Touch, Mode.Unanswered, this.#snapshot.handle))
    return true
  }

  #fetch(mode: Mode): boolean | Promise<boolean> {
    const rows = this.#rowsLeft <= MAX_BATCH_ROWS ? this.#rowsLeft : this.#batchRows
    this.#batchRows = Math.min(4 * this.#batchRows, MAX_BATCH_ROWS)
    const keepAs = this.#snapshot ? 0 : newHandle()
    return this.plan.scope.session.request(
      this.#request(Request.Scan, mode, rows, keepAs),
      (response, length) => this.#accept(response, length, keepAs),
    )
  }

  #request(kind: Request, mode: Mode, rows: number, keepAs: number): Message {
    const { scope, shape, reverse, index } = this.plan
    const message = scope.beginRead(kind, mode, this.#snapshot?.handle)
    message.bytes(this.#start).bytes(this.#end)
    message.flag(reverse).flag(shape !== Shape.Key)
    message.u32(rows).u32((rows === MAX_BATCH_ROWS ? LONG_BATCH_BYTES : BATCH_BYTES) - LAST_ROW_BYTES)
    message.flag(rows === this.#rowsLeft).u32(keepAs)
    return index ? message.bytes(index).bytes(scope.prefix) : message
  }

  #accept(response: Bytes, length: number, keptAs: number): boolean {
    const positionEnd = length - 4
    const rowsEnd = positionEnd - response.view.getUint32(positionEnd, true)
    this.#fetchedAll = rowsEnd === positionEnd
    const kept = keptAs !== 0 && !this.#fetchedAll
    if (this.#closed) {
      if (kept) release(keptAs)
      return false
    }
    if (this.#batch === NO_BYTES || this.#batch.buffer.length < rowsEnd) {
      if (spare && rowsEnd <= BATCH_BYTES) {
        this.#batch = spare
        spare = undefined
      } else {
        this.#batch = new Bytes(
          Buffer.allocUnsafeSlow(rowsEnd <= BATCH_BYTES ? BATCH_BYTES : Math.max(rowsEnd, LONG_BATCH_BYTES)),
        )
      }
    }
    response.buffer.copy(this.#batch.buffer, 0, 0, rowsEnd)
    this.#at = 0
    this.#batchEnd = rowsEnd
    if (!this.#fetchedAll) {
      const position = response.buffer.subarray(rowsEnd, positionEnd)
      if (this.plan.reverse) this.#end = Buffer.from(position)
      else this.#start = after(position)
    }
    if (kept) this.#snapshot = new SnapshotHandle(keptAs, this.plan.scope.session, this)
    if (this.#isLong()) send(this.#request(Request.PrefetchScan, Mode.Here, MAX_BATCH_ROWS, 0))
    return rowsEnd > 0
  }

  /** Whether a further full batch is likely to be wanted, and so worth fetching while this one is decoded. */
  #isLong(): boolean {
    return (
      this.#batchRows === MAX_BATCH_ROWS &&
      this.#rowsLeft > 2 * MAX_BATCH_ROWS &&
      !this.#fetchedAll &&
      !this.plan.scope.session.connection.isRemote
    )
  }
}

/** The least key above `key`. */
export function after(key: Buffer): Buffer {
  return Buffer.concat([key, ZERO])
}
