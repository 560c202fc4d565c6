// Opens stores of any kind from their descriptions. Always in a transaction, where a stand-in for a custom codec
// does not take the place of the real one on the handle.
import { isArrayBuffer, isMap, isSet } from 'node:util/types'
import { type CodecOption, type Description, encodeKey, type Key, type Transaction } from '../../index.js'
import type { MirrorRecord } from './types.js'

const BUILT_IN = new Set(['msgpack', 'json', 'string', 'bytes', 'v8'])
const same = (bytes: unknown): Uint8Array => bytes as Uint8Array

export const hasCustomCodec = ({ codec }: Description): boolean => !BUILT_IN.has(codec)

export function codecOf(store: Description): CodecOption<unknown> {
  const { codec: name } = store
  return hasCustomCodec(store) ? { name, encode: same, decode: same } : (name as CodecOption<unknown>)
}

export async function* recordsOf(tx: Transaction, store: Description): AsyncGenerator<MirrorRecord> {
  const { name, kind } = store
  const table = await (kind === 'counters'
    ? tx.counters(name)
    : kind === 'relation'
      ? tx.edges(name, { codec: codecOf(store) })
      : tx.store(name, { codec: codecOf(store) }))
  for await (const { key, value, expiresAt } of table.records()) yield { key, value, expiresAt }
}

/** Equal for equal keys. */
export const idOf = (key: Key): string => Buffer.from(encodeKey(key)).toString('latin1')

/** Roughly the bytes that a value holds, to keep batches of big values short. */
export function weigh(value: unknown, seen = new Set<object>()): number {
  if (typeof value === 'string') return 16 + value.length
  if (typeof value !== 'object' || value === null || seen.has(value)) return 16
  if (ArrayBuffer.isView(value) || isArrayBuffer(value)) return 16 + value.byteLength
  seen.add(value)
  let bytes = 16
  for (const item of isMap(value) || isSet(value) ? value : Object.values(value)) bytes += weigh(item, seen)
  return bytes
}

export const BATCH_BYTES = 8 << 20

export async function* inChunks(
  records: AsyncIterable<MirrorRecord>,
  most: number,
): AsyncGenerator<MirrorRecord[]> {
  let chunk: MirrorRecord[] = []
  let bytes = 0
  for await (const record of records) {
    chunk.push(record)
    bytes += weigh(record)
    if (chunk.length < most && bytes < BATCH_BYTES) continue
    yield chunk
    ;[chunk, bytes] = [[], 0]
  }
  if (chunk.length > 0) yield chunk
}

export async function* streamOf<Item>(items: Iterable<Item>): AsyncGenerator<Item> {
  yield* items
}
