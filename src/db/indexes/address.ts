// How a request names the index that it goes through. `lookup` in `crates/binding/src/reads.rs` reads it.
import type { StoredIndex } from '../../native/catalog-entry.js'
import { LookupSource } from '../../native/protocol.js'

/** A row that the index lacks, worked out from its record. */
export interface IndexRow {
  /** The value, a zero, and the key. */
  readonly row: Buffer
  readonly key: Buffer
}

/** For a lookup that fails with `INDEX_NOT_READY` unless the index has this version and folding, and is complete. */
export function addressOf(index: Pick<StoredIndex, 'name' | 'version' | 'fold' | 'earlier'>): Buffer {
  const { name, version, fold } = index.earlier ?? index
  const expected = Buffer.allocUnsafe(9)
  expected[expected.writeDoubleLE(version)] = fold ? 1 : 0
  return Buffer.concat([...sized(Buffer.from(name)), Buffer.of(LookupSource.Expected), expected])
}

/** `rows` must lie in the lookup's span, and come in its order. */
export function addressWith(name: string, source: LookupSource, rows: readonly IndexRow[] = []): Buffer {
  const given = rows.flatMap(({ row, key }) => [...sized(row), ...sized(key)])
  return Buffer.concat([...sized(Buffer.from(name)), Buffer.of(source), ...given])
}

function sized(bytes: Buffer): Buffer[] {
  const length = Buffer.allocUnsafe(4)
  length.writeUInt32LE(bytes.length)
  return [length, bytes]
}
