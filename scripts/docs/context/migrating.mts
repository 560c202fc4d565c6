import type { AbstractLevel } from 'abstract-level'
import type { Key, KeyPart, Store } from 'cairnkv'
import type { CairnLevel } from 'cairnkv/level'
import type { Keyv } from 'keyv6'

interface LmdbRange<Row> extends Iterable<Row> {
  map<Mapped>(callback: (row: Row) => Mapped): LmdbRange<Mapped>
}

declare global {
  function copy<Row>(
    rows: Iterable<Row> | AsyncIterable<Row>,
    write: (batch: Row[]) => Promise<unknown>,
  ): Promise<void>
  const store: Store
  const level: CairnLevel
  const oldLevel: AbstractLevel<Buffer | Uint8Array | string>
  const keyv: Keyv
  const oldKeyv: Keyv

  // Neither lmdb-js nor Deno is a dependency, so these state the little of them that the page uses.
  const lmdb: { getRange(): LmdbRange<{ key: Key; value: unknown }> }
  const kv: { list(selector: { prefix: KeyPart[] }): AsyncIterable<{ key: KeyPart[]; value: unknown }> }
  const Deno: { KvU64: new (value: bigint) => { value: bigint } }
}
