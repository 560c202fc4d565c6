// Writes the ops that `crates/core/src/format/op.rs` reads, and reads back those that a store makes.
import type { Definition, IndexDefinition } from './catalog-entry.js'
import type { Message } from './message.js'
import { Presence, Tag, Version } from './protocol.js'

/** The two halves of a store's 64-bit id. */
export interface StoreId {
  readonly low: number
  readonly high: number
}

/** The keys of a store that lie below a prefix. */
export interface Region {
  readonly id: StoreId
  readonly prefix: Buffer
}

/** Encoded keys from `start` up to, but not including, `end`. */
export interface Span {
  readonly start: Buffer
  readonly end: Buffer
}

/** What a put asks of the record that it replaces, and how long the new one lives. */
export interface WriteConditions {
  presence: Presence
  version: number
  ttl: number
  /** The version of the value, if the handle has none of its own. */
  storeVersion?: number | undefined
}

/** A value as it is stored. */
export interface RawValue {
  bytes: Buffer
  dictionary: number
  storeVersion: number
}

/** A value as a put carries it. */
export interface Encoded {
  bytes: Uint8Array
  dictionary: number
  storeVersion: number
  /** Of the indexes that `indexValues` was worked out for. */
  layout: number
  indexValues: Buffer
}

export type Alteration =
  | { defineIndex: IndexDefinition }
  | { dropIndex: string }
  | { advanceBuild: { index: number; from: number[] } }
  | { finishBuilds: number[] }
  | { holdPending: { index: number; by: number; milliseconds: number } }
  | { abandonBuilds: number[] }
  | { moveToVersion: number }
  | { shareIndex: { index: number; definition: IndexDefinition } }
  | { advanceUpgrade: { version: number; start: number[]; end: number[] } }
  | { setCompression: boolean }

export type Naming =
  | { rename: { from: string; to: string } }
  | { dropAlias: { name: string; by: string } }
  | { rememberDrop: { store: string; index?: string; by: string } }
  | { forgetDrop: { store: string; index?: string | undefined } }

export function expectedVersion(ifVersion: number | null | undefined): number {
  return ifVersion === undefined ? Version.Any : (ifVersion ?? Version.Absent)
}

export function writeStoreId(message: Message, id: StoreId): Message {
  return message.u32(id.low).u32(id.high)
}

function start(message: Message, tag: Tag, region: Region, key: unknown): Message {
  return writeStoreId(message.u8(tag), region.id).key(region.prefix, key)
}

export function put(
  message: Message,
  region: Region,
  key: unknown,
  conditions: WriteConditions,
  value: Encoded,
): Message {
  start(message, Tag.Put, region, key).u8(conditions.presence).f64(conditions.version).f64(conditions.ttl)
  return putValue(message, value)
}

/** The rest of a put, after its `head`. */
export function putValue(message: Message, value: Encoded): Message {
  message.u32(value.dictionary).u32(value.storeVersion).bytes(value.bytes)
  return message.u32(value.layout).bytes(value.indexValues)
}

/** Fails the commit if the store has moved past `version`. A put needs none, since its layout says as much. */
export function requireVersion(message: Message, id: StoreId, version: number): Message {
  return writeStoreId(message.u8(Tag.RequireVersion), id).u32(version)
}

export function remove(
  message: Message,
  region: Region,
  key: unknown,
  presence: Presence,
  version: number,
): Message {
  return start(message, Tag.Delete, region, key).u8(presence).f64(version)
}

export function expire(message: Message, region: Region, key: unknown, ttl: number): Message {
  return start(message, Tag.Expire, region, key).f64(ttl)
}

export function add(message: Message, region: Region, key: unknown, amount: number, ttl: number): Message {
  return start(message, Tag.Add, region, key).f64(amount).f64(ttl)
}

export function clear(message: Message, id: StoreId, span: Span): Message {
  return writeStoreId(message.u8(Tag.Clear), id).bytes(span.start).bytes(span.end)
}

/** Has the whole commit refused unless the record is there. */
export function fence(message: Message, region: Region, key: unknown): Message {
  return start(message, Tag.Fence, region, key)
}

export function create(message: Message, definition: Definition, presence: Presence): Message {
  return message.u8(Tag.Create).u8(presence).json(definition)
}

export function drop(message: Message, name: string): Message {
  return message.u8(Tag.Drop).bytes(Buffer.from(name))
}

export function naming(message: Message, change: Naming): Message {
  return message.u8(Tag.Naming).json(change)
}

export function backfill(
  message: Message,
  id: StoreId,
  key: Buffer,
  read: RawValue,
  index: number,
  values: Buffer,
): Message {
  writeStoreId(message.u8(Tag.Backfill), id).bytes(key).u32(read.dictionary).u32(read.storeVersion)
  return message.bytes(read.bytes).u32(index).u32(0).bytes(values)
}

export function alter(message: Message, id: StoreId, alteration: Alteration): Message {
  return writeStoreId(message.u8(Tag.Alter), id).json(alteration)
}

export function keepChanges(message: Message, milliseconds: number): Message {
  return message.u8(Tag.KeepChanges).f64(milliseconds)
}

/** A put or a delete, read back. Its buffers are views of the ops. */
export interface RecordOp {
  /** The whole op. */
  bytes: Buffer
  key: Buffer
  presence: Presence
  version: number
  put?: RawValue & { /** The op up to its value. */ head: Buffer }
}

/** A tag and a store's id. */
const OP_HEAD_BYTES = 9

/** Reads a list of puts and deletes, up to the first op of another kind. */
export function* readRecordOps(ops: Buffer): Generator<RecordOp> {
  let at = 0
  const skip = (bytes: number): number => (at += bytes) - bytes
  const bytes = (): Buffer => {
    const length = ops.readUInt32LE(skip(4))
    return ops.subarray(skip(length), at)
  }
  while (ops[at] === Tag.Put || ops[at] === Tag.Delete) {
    const first = skip(OP_HEAD_BYTES)
    const op: RecordOp = {
      bytes: ops,
      key: bytes(),
      presence: ops[skip(1)],
      version: ops.readDoubleLE(skip(8)),
    }
    if (ops[first] === Tag.Put) {
      skip(8)
      op.put = {
        head: ops.subarray(first, at),
        dictionary: ops.readUInt32LE(skip(4)),
        storeVersion: ops.readUInt32LE(skip(4)),
        bytes: bytes(),
      }
      skip(4)
      bytes()
    }
    op.bytes = ops.subarray(first, at)
    yield op
  }
}

/** The size of the fence that `ops` start with, or 0. */
export function fenceLength(ops: Buffer): number {
  return ops[0] === Tag.Fence ? OP_HEAD_BYTES + 4 + ops.readUInt32LE(OP_HEAD_BYTES) : 0
}

/** Reads the span of a clear. */
export function readClearOp(op: Buffer): Span {
  const startEnd = OP_HEAD_BYTES + 4 + op.readUInt32LE(OP_HEAD_BYTES)
  const end = op.subarray(startEnd + 4, startEnd + 4 + op.readUInt32LE(startEnd))
  return { start: op.subarray(OP_HEAD_BYTES + 4, startEnd), end }
}
