// Reads the layout of `crates/core/src/format/change.rs`.
import { readKey } from '../../encoding/key/index.js'
import type { Definition } from '../../native/catalog-entry.js'
import { CHANGE_ACTIONS, ChangeLayout, Layout, STORE_KINDS } from '../../native/protocol.js'
import { CairnError } from '../../util/errors.js'
import type { RawValue, Table } from '../store/table.js'
import type { Change } from './types.js'

const RECORDS_OF = { insert: 1, update: 2, delete: 1, expire: 1, clear: 0, drop: 0 }

/** A change whose key and values have not been decoded. Its buffers are views of the batch. */
export interface RawChange {
  position: string
  version: number
  op: Change['op']
  definition: Definition
  key: Buffer
  /** The value and then the previous value, as far as `op` has them. */
  records: (RawValue & { expiresAt: number })[]
}

/** The position after every change of a commit. */
export function endOfCommit(sequence: number): string {
  return `${sequence.toString(16).padStart(16, '0')}ffffffff`
}

export function isPosition(position: unknown): boolean {
  return typeof position === 'string' && /^[\da-f]{24}$/.test(position)
}

export function* readChanges(batch: Buffer): Generator<RawChange, undefined> {
  let at = 0
  const skip = (bytes: number): number => {
    if (bytes > batch.length - at) throw malformed()
    return (at += bytes) - bytes
  }
  const bytes = (): Buffer => {
    const length = batch.readUInt32LE(skip(4))
    return batch.subarray(skip(length), at)
  }
  while (at < batch.length) {
    const start = skip(ChangeLayout.PositionBytes)
    const version = Number(batch.readBigUInt64BE(start))
    const position = batch.toString('hex', start, at)
    const end = batch.readUInt32LE(skip(4)) + at
    skip(ChangeLayout.HeaderBytes)
    const [key, op, kind] = [bytes(), CHANGE_ACTIONS[batch[skip(1)]], STORE_KINDS[batch[skip(1)]]]
    const definition = { kind, name: bytes().toString(), codec: bytes().toString() }
    const records = []
    while (at < end) {
      const value = bytes()
      const details = skip(Layout.DetailBytes)
      records.push({
        bytes: value,
        dictionary: batch.readUInt32LE(details),
        expiresAt: batch.readDoubleLE(details + Layout.ExpiryAt),
      })
    }
    if (at !== end || kind === undefined || records.length !== RECORDS_OF[op]) throw malformed()
    yield { position, version, op, definition, key, records }
  }
}

function malformed(): CairnError {
  return new CairnError('CORRUPTED', 'a change is malformed; run verify() and restore a backup')
}

export function decodeChange(
  { op, key: encoded, records, version }: RawChange,
  table: () => Table,
  prefixBytes: number,
): Change {
  const key = encoded.length === 0 ? undefined : readKey(encoded, prefixBytes, encoded.length)
  const values = key === undefined ? [] : records.map((record) => table().decode(encoded, record))
  const written = op === 'insert' || op === 'update'
  const [value, previous] = written ? values : [undefined, values[0]]
  return {
    op,
    key,
    value,
    previous,
    version,
    expiresAt: (written && records[0].expiresAt) || undefined,
  } as Change
}
