// Opens a store from its catalog entry, without the code of its codec. This always happens in a transaction, so that
// the placeholder for a custom codec does not replace the real codec on the handle.
import type { Codec, CodecOption, Counters, Description, Key, Store, Transaction } from '../../db/index.js'
import { hasCustomCodec } from '../../encoding/codec/index.js'

/** The name of the counters that hold the database's ids for mirrors. They hold none of the application's data. */
export const MIRROR_IDS = '$mirror'

type PlaceholderCodec = Omit<Codec<unknown>, 'name'>

const asBytes: PlaceholderCodec = { encode: (bytes) => bytes as Uint8Array, decode: (bytes) => bytes }

/** The `codec` option of a store or a relation. By default, a custom codec's values are its bytes. */
export function codecOf(description: Description, placeholder = asBytes): CodecOption<unknown> {
  const { codec: name } = description
  return hasCustomCodec(description) ? { name, ...placeholder } : (name as CodecOption<unknown>)
}

/** A store, or the edge store of a relation, which must exist. Its records come in the shapes that are stored. */
export function openStore(
  tx: Transaction,
  description: Description,
  placeholder?: PlaceholderCodec,
): Promise<Store> {
  const { name, kind } = description
  const options = { codec: codecOf(description, placeholder), mustExist: true, version: 'any' as const }
  return kind === 'relation'
    ? (tx.edges(name, options) as Promise<unknown> as Promise<Store>)
    : tx.store(name, options)
}

/** Like `openStore`, for counters too. */
export function openAny(tx: Transaction, description: Description): Promise<Store | Counters<Key, void>> {
  return description.kind === 'counters' ? tx.counters(description.name) : openStore(tx, description)
}
