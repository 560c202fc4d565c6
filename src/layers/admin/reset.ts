// A reset clears and never drops. Names, codecs, indexes and the ends of relations stay, so every handle that the
// application holds goes on working, and generated keys are still never used again.
import type { Database } from '../../db/index.js'
import { namesOf } from '../shared/aliases.js'
import { MIRROR_IDS, openAny } from '../shared/open-described.js'

/** Empties `only`, or else everything, in one commit. Gives the names that it found. */
export function reset(db: Database, only?: string): Promise<string[]> {
  return db.transaction(async (tx) => {
    const chosen = (await tx.describe()).filter(
      (each) => each.name !== MIRROR_IDS && (only === undefined || namesOf(each).includes(only)),
    )
    for (const description of chosen) await (await openAny(tx, description)).clear()
    return chosen.map(({ name }) => name)
  })
}
