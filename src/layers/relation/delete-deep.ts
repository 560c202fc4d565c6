import { type Description, encodeKey, type KeyPart, type Store, type Transaction } from '../../db/index.js'
import { isTurnDue, nextTurn } from '../../util/event-loop.js'
import { checkArgument } from '../../util/options.js'
import { storeRule } from '../../util/rules.js'
import { findNamed } from '../shared/aliases.js'
import { deleteEach } from '../shared/delete-each.js'
import { codecOf } from '../shared/open-described.js'
import { idOf } from '../shared/key-id.js'
import type { EdgeStore } from './edges.js'
import { stripPrefix, openByName, partsOf } from './ends.js'
import type { AnyStore, StoreKey } from './types.js'

/** A record by its whole key, since relations may see one store through different views. */
interface RecordId {
  store: string
  parts: readonly KeyPart[]
}

/**
 * Deletes a record and every record that it leads to, along the outgoing edges of every relation that names
 * both of its stores, open on this handle or not. Gives how many records that was.
 *
 * It is atomic, safe on cycles, and fires the stores' delete triggers; a veto cancels all of it.
 * To make it part of a transaction, pass `store.in(tx)`.
 */
export async function deleteDeep<S extends AnyStore>(store: S, key: StoreKey<S>): Promise<number> {
  checkArgument('the first argument of deleteDeep', store, storeRule)
  const own = store as AnyStore as Store
  const parts = [...own.prefix, ...partsOf(encodeKey(key))]
  return own.transaction(async (tx) => {
    const catalog = await tx.describe()
    const root: RecordId = { store: findNamed(catalog, own.name)?.name ?? own.name, parts }
    let deleted = 0
    // Deleting a record removes its edges, so every record is found before any is deleted.
    for (const [name, keys] of await reachable(tx, catalog, root)) {
      const whole =
        name === root.store && own.prefix.length === 0 ? own.in(tx) : await openByName(tx, catalog, name)
      deleted += await deleteEach(whole, keys.values())
    }
    return deleted
  })
}

/** The whole keys of `root` and of what it leads to, by store, nearest first. */
async function reachable(
  tx: Transaction,
  catalog: Description[],
  root: RecordId,
): Promise<Map<string, Map<string, readonly KeyPart[]>>> {
  const opened = new Map<string, EdgeStore>()
  const seen = new Map<string, Map<string, readonly KeyPart[]>>()
  const queue: RecordId[] = []
  const visit = (found: RecordId): void => {
    const keys = seen.get(found.store) ?? new Map<string, readonly KeyPart[]>()
    const id = idOf(found.parts)
    if (keys.has(id)) return
    seen.set(found.store, keys.set(id, found.parts))
    queue.push(found)
  }

  const relations = catalog.filter(({ from, to }) => from && to)
  visit(root)
  for (const { store, parts } of queue) {
    for (const description of relations) {
      const { name, from, to } = description
      const source = from?.store === store ? stripPrefix(parts, from.prefix) : undefined
      if (!source || !to) continue
      const edges =
        opened.get(name) ??
        (await tx.edges(name, { codec: codecOf(description), mustExist: true, version: 'any' }))
      opened.set(name, edges)
      for await (const [, target] of edges.keys({ prefix: [encodeKey(source)] }))
        visit({ store: to.store, parts: [...to.prefix, ...partsOf(target)] })
    }
    if (isTurnDue()) await nextTurn()
  }
  return seen
}
