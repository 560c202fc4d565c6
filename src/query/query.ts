import type { Key } from '../key/index.js'
import type { Store } from '../store/store.js'
import type { Transaction } from '../transaction/transaction.js'
import type { QueryPlan } from './types.js'

/** Gives the store inside one snapshot. Each run of a query calls it once, and must call `close`. */
export type QuerySource<Value, K extends Key> = () => Promise<{
  store: Store<Value, K>
  tx: Transaction
  close(): void
}>

export class Query<Value = unknown, K extends Key = Key> {
  readonly #source: QuerySource<Value, K>

  /** @internal */
  constructor(source: QuerySource<Value, K>) {
    this.#source = source
  }

  async explain(): Promise<QueryPlan> {
    const { close } = await this.#source()
    close()
    return { index: undefined }
  }
}
