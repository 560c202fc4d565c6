import type { Key, Store } from '../../db/index.js'
import { isTurnDue, nextTurn } from '../../util/event-loop.js'

const KEYS_PER_DELETE = 1000

/** Like `deleteMany`, in calls that each hold the event loop briefly. It is atomic only inside a transaction. */
export async function deleteEach<Value, K extends Key>(
  store: Store<Value, K>,
  keys: Iterable<K> | AsyncIterable<K>,
): Promise<number> {
  const chunk: K[] = []
  let deleted = 0
  for await (const key of keys) {
    if (chunk.push(key) < KEYS_PER_DELETE) continue
    deleted += await store.deleteMany(chunk.splice(0))
    if (isTurnDue()) await nextTurn()
  }
  return deleted + (await store.deleteMany(chunk))
}
