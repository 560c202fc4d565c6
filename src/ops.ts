// Writes the ops that `crates/core/src/op.rs` reads.
import type { Message } from './native/message.js'

const enum Tag {
  Put = 1,
  Delete = 2,
  Expire = 3,
  Add = 4,
  Clear = 5,
  Create = 6,
  Drop = 7,
}

/** What an op asks about the existence of its record or store. */
export const enum Presence {
  Any = 0,
  Required = 1,
  Forbidden = 2,
}

/** In place of the version that a record must have. */
export const enum Version {
  Any = -1,
  Absent = -2,
}

/** In place of a life in milliseconds. */
export const enum Life {
  Endless = -1,
  Kept = -2,
}

/** The two halves of a store's 64-bit id. */
export interface StoreId {
  readonly low: number
  readonly high: number
}

/** What is fixed about a store for as long as it exists. */
export interface Definition {
  name: string
  kind: 'store' | 'counters'
  codec: string
}

/** The keys of a store that lie below a prefix. */
export interface Place {
  readonly id: StoreId
  readonly prefix: Buffer
}

/** What a put asks of the record that it replaces, and how long the new one lives. */
export interface Terms {
  presence: Presence
  version: number
  life: number
}

export function expectedVersion(ifVersion: number | null | undefined): number {
  return ifVersion === undefined ? Version.Any : (ifVersion ?? Version.Absent)
}

export function lifeOf(ttl: number | null | undefined, byDefault: number): number {
  return ttl === undefined ? byDefault : (ttl ?? Life.Endless)
}

export function writeStoreId(message: Message, id: StoreId): Message {
  return message.u32(id.low).u32(id.high)
}

function start(message: Message, tag: Tag, place: Place, key: unknown): Message {
  return writeStoreId(message.u8(tag), place.id).key(place.prefix, key)
}

export function put(
  message: Message,
  place: Place,
  key: unknown,
  terms: Terms,
  dictionary: number,
  value: Uint8Array,
): Message {
  return start(message, Tag.Put, place, key)
    .u8(terms.presence)
    .f64(terms.version)
    .f64(terms.life)
    .u32(dictionary)
    .bytes(value)
}

export function remove(
  message: Message,
  place: Place,
  key: unknown,
  presence: Presence,
  version: number,
): Message {
  return start(message, Tag.Delete, place, key).u8(presence).f64(version)
}

export function expire(message: Message, place: Place, key: unknown, life: number): Message {
  return start(message, Tag.Expire, place, key).f64(life)
}

export function add(message: Message, place: Place, key: unknown, amount: number, life: number): Message {
  return start(message, Tag.Add, place, key).f64(amount).f64(life)
}

export function clear(message: Message, id: StoreId, span: { start: Buffer; end: Buffer }): Message {
  return writeStoreId(message.u8(Tag.Clear), id).bytes(span.start).bytes(span.end)
}

export function create(message: Message, definition: Definition, presence: Presence): Message {
  return message.u8(Tag.Create).u8(presence).json(definition)
}

export function drop(message: Message, name: string): Message {
  return message.u8(Tag.Drop).bytes(Buffer.from(name))
}
