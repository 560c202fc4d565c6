// The store behind an adapter. Its writes go through a queue because a large `clear` takes several commits,
// which later writes must not overtake.
import type { BatchOperation, Key, KeyRange, Store, TtlOptions } from '../../db/index.js'
import { hasCode } from '../../util/errors.js'
import { deleteEach } from './delete-each.js'
import { WriteQueue } from './write-queue.js'

/** A store cannot hold `undefined`, so writing that value deletes the key. */
export function putOrDelete<K extends Key>(
  key: K,
  value: unknown,
  expiry?: TtlOptions,
): BatchOperation<unknown, K> {
  return value === undefined ? { type: 'delete', key } : { type: 'put', key, value, ...expiry }
}

export class AdapterStore<Value, K extends Key> extends WriteQueue {
  constructor(readonly store: Store<Value, K>) {
    super()
  }

  batch(operations: BatchOperation<Value, K>[]): Promise<void> {
    return this.send(() => this.store.batch(operations))
  }

  /** Empties `range`: atomically if it fits in a transaction, and otherwise in several commits. */
  clear(range: KeyRange<K> | undefined): Promise<void> {
    return this.run(undefined, async () => {
      try {
        await this.store.clear(range)
      } catch (error) {
        if (!hasCode(error, 'TRANSACTION_TOO_LARGE')) throw error
        await deleteEach(this.store, this.store.keys(range))
      }
    })
  }
}
