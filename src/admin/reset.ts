// A reset clears and never drops. Names, codecs, indexes and the ends of relations stay, so every handle that the
// application holds goes on working, and generated keys are still never used again.
import type { CodecOption, Database, Description, Transaction } from '../../index.js'

/** It tells mirrors that this is the database they follow, and holds none of the application's data. */
const MIRROR_IDS = '$mirror'
const BUILT_IN_CODECS = new Set(['msgpack', 'json', 'string', 'bytes', 'v8'])

/** Empties `only`, or else everything, in one commit. Gives the names that it found. */
export function reset(db: Database, only?: string): Promise<string[]> {
  return db.transaction(async (tx) => {
    const chosen = (await tx.describe()).filter(
      ({ name }) => name !== MIRROR_IDS && (only === undefined || name === only),
    )
    for (const description of chosen) await (await openAny(tx, description)).clear()
    return chosen.map(({ name }) => name)
  })
}

function openAny(tx: Transaction, { name, kind, codec }: Description): Promise<{ clear(): Promise<void> }> {
  if (kind === 'counters') return tx.counters(name)
  const options = { codec: standIn(codec), mustExist: true }
  return kind === 'relation' ? tx.edges(name, options) : tx.store(name, options)
}

/** Clearing reads no value, so a custom codec's name is enough. */
function standIn(name: string): CodecOption<unknown> {
  if (BUILT_IN_CODECS.has(name)) return name as CodecOption<unknown>
  const refuse = (): never => {
    throw new Error(`a reset does not have the codec ${JSON.stringify(name)}`)
  }
  return { name, encode: refuse, decode: refuse }
}
