// Opens what the catalog describes, without the code of its codec. Always in a transaction, where a stand-in
// for a custom codec does not take the place of the real one on the handle.
import type { Codec, CodecOption, Counters, Description, Key, Store, Transaction } from '../../db/index.js'
import { hasCustomCodec } from '../../encoding/codec/index.js'

/** The counters that tell mirrors which database they follow. They hold none of the application's data. */
export const MIRROR_IDS = '$mirror'

type StandIn = Omit<Codec<unknown>, 'name'>

const asBytes: StandIn = { encode: (bytes) => bytes as Uint8Array, decode: (bytes) => bytes }

/** The `codec` option of a store or a relation. By default, a custom codec's values are its bytes. */
export function codecOf(description: Description, standIn = asBytes): CodecOption<unknown> {
  const { codec: name } = description
  return hasCustomCodec(description) ? { name, ...standIn } : (name as CodecOption<unknown>)
}

/** A store, or the edge store of a relation, which must exist. */
export function openStore(tx: Transaction, description: Description, standIn?: StandIn): Promise<Store> {
  const { name, kind } = description
  const options = { codec: codecOf(description, standIn), mustExist: true }
  return kind === 'relation'
    ? (tx.edges(name, options) as Promise<unknown> as Promise<Store>)
    : tx.store(name, options)
}

/** Like `openStore`, for counters too. */
export function openAny(tx: Transaction, description: Description): Promise<Store | Counters<Key, void>> {
  return description.kind === 'counters' ? tx.counters(description.name) : openStore(tx, description)
}
