// Level's snapshots and iterators. Both see the data as it was when they were created.
import { AbstractIterator, type AbstractLevel, AbstractSnapshot } from 'abstract-level'
import type { Cursor, KeyRange, ManualTransaction, Store } from '../../db/index.js'

export type BytesStore = Store<Uint8Array, Uint8Array>
type Row = [key: Buffer, value: Buffer]

export interface ReadOptions {
  snapshot?: Snapshot
}

export interface RangeOptions extends ReadOptions, Partial<Record<'gt' | 'gte' | 'lt' | 'lte', Buffer>> {
  reverse: boolean
  /** -1 for none. */
  limit: number
}

// The package's types leave out this constructor's argument.
const OwnedSnapshot: new (options: object) => AbstractSnapshot = AbstractSnapshot

export class Snapshot extends OwnedSnapshot {
  readonly store: BytesStore
  readonly #tx: ManualTransaction

  constructor(store: BytesStore, options: object) {
    const tx = store.database.beginSync({ readOnly: true })
    super(options)
    this.#tx = tx
    this.store = store.in(tx)
  }

  _close(): Promise<void> {
    return this.#tx.discard()
  }
}

export function bufferOf(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
}

/** In Level an inclusive bound overrules an exclusive one, where a store would apply both. */
export function rangeOf({ gt, gte, lt, lte }: RangeOptions): KeyRange<Uint8Array> {
  return { ...(gte ? { gte } : { gt }), ...(lte ? { lte } : { lt }) }
}

function isInRange(key: Buffer, { gt, gte, lt, lte }: KeyRange<Uint8Array>): boolean {
  if ((gt && key.compare(gt) <= 0) || (gte && key.compare(gte) < 0)) return false
  return !((lt && key.compare(lt) >= 0) || (lte && key.compare(lte) > 0))
}

export class LevelIterator extends AbstractIterator<unknown, Buffer, Buffer> {
  readonly #range: KeyRange<Uint8Array>
  readonly #open: () => Cursor<Uint8Array, Uint8Array>
  #cursor: Cursor<Uint8Array, Uint8Array> | undefined
  #soughtOutside = false

  constructor(db: Pick<AbstractLevel<never>, 'status'>, store: BytesStore, options: RangeOptions) {
    const range = rangeOf(options)
    const open = (): Cursor<Uint8Array, Uint8Array> =>
      (options.snapshot?.store ?? store).cursor({ ...range, reverse: options.reverse })
    // An explicit snapshot may be closed already, which Level reports at the first read.
    const cursor = options.snapshot ? undefined : open()
    super(db, options)
    this.#range = range
    this.#open = open
    this.#cursor = cursor
  }

  async _next(): Promise<Row | undefined> {
    if (this.#soughtOutside) return undefined
    const row = await (this.#cursor ??= this.#open()).next()
    return row && [bufferOf(row[0]), bufferOf(row[1])]
  }

  _seek(target: Buffer): void {
    this.#soughtOutside = !isInRange(target, this.#range)
    if (!this.#soughtOutside) (this.#cursor ??= this.#open()).seek(target)
  }

  async _close(): Promise<void> {
    this.#cursor?.close()
  }
}
