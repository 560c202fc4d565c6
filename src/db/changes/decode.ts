// Reads the layout of `crates/core/src/format/change.rs`.
import { readKey } from '../../encoding/key/index.js'
import type { Definition } from '../../native/catalog-entry.js'
import { CHANGE_ACTIONS, ChangeLayout, KindFlag, Layout, STORE_KINDS } from '../../native/protocol.js'
import { CairnError } from '../../util/errors.js'
import type { RawValue, Table } from '../store/table.js'
import type { Change } from './types.js'

const RECORDS_OF = { insert: 1, update: 2, delete: 1, expire: 1, clear: 0, drop: 0, rename: 0, unalias: 0 }
const NO_ALIASES: readonly string[] = []

/** A change whose key and values have not been decoded. Its buffers are views of the batch. */
export interface RawChange {
  position: string
  version: number
  op: Change['op'] | 'rename' | 'unalias'
  definition: Definition
  /** Those that the store had then, oldest first. Of an `unalias`, only the one that goes. */
  aliases: readonly string[]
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
    const [key, op, flaggedKind] = [bytes(), CHANGE_ACTIONS[batch[skip(1)]], batch[skip(1)]]
    const kind = STORE_KINDS[flaggedKind & ~KindFlag.HasAliases]
    const aliases = flaggedKind & KindFlag.HasAliases ? readAliases(bytes()) : NO_ALIASES
    const definition = { kind, name: bytes().toString(), codec: bytes().toString() }
    const records = []
    while (at < end && records.length < RECORDS_OF[op]) {
      const value = bytes()
      const details = skip(ChangeLayout.DetailBytes)
      records.push({
        bytes: value,
        dictionary: batch.readUInt32LE(details),
        storeVersion: 1,
        expiresAt: batch.readDoubleLE(details + Layout.ExpiryAt),
      })
    }
    if (at < end) for (const record of records) record.storeVersion = batch.readUInt32LE(skip(4))
    if (at !== end || kind === undefined || records.length !== RECORDS_OF[op]) throw malformed()
    yield { position, version, op, definition, aliases, key, records }
  }
}

/** Each is an id, which only the core reads, and a name. */
function readAliases(packed: Buffer): string[] {
  const names = []
  for (let at = 12; at <= packed.length; at += 12) {
    const length = packed.readUInt32LE(at - 4)
    names.push(packed.toString('utf8', at, (at += length)))
  }
  return names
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
  const reader = key === undefined ? undefined : table()
  const values = reader ? records.map((record) => reader.decode(encoded, record)) : []
  const written = op === 'insert' || op === 'update'
  const [value, previous] = written ? values : [undefined, values[0]]
  const change = {
    // For whoever knows the store by an alias, it is gone with that.
    op: op === 'unalias' ? 'drop' : op,
    key,
    value,
    previous,
    version,
    expiresAt: (written && records[0].expiresAt) || undefined,
  } as Change
  for (const [at, stored] of records.entries()) {
    const storeVersion = reader?.steps.isAny === false ? reader.version : stored.storeVersion
    if (storeVersion > 1) change[written && at === 0 ? 'storeVersion' : 'previousStoreVersion'] = storeVersion
  }
  return change
}
