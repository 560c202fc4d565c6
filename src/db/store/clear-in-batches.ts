// Removes a range in commits of bounded size. They are ordinary deletes, so indexes, edges, triggers and
// changes follow as they always do, and the records that are left are all the state there is.
import { type Key, type KeyRange, readKey } from '../../encoding/key/index.js'
import type { Span } from '../../native/ops.js'
import { checkSignal, hasCode } from '../../util/errors.js'
import * as is from '../../util/options.js'
import { checkOptions, copyOptions, invalidOption, type Rules } from '../../util/options.js'
import { planOf, Shape } from '../scan/plan.js'
import { after, Rows } from '../scan/rows.js'
import { deleteMany } from './batch.js'
import { rangeRules, type Scope } from './scope.js'
import { spanToClear } from './writes.js'

const DEFAULT_BATCH = 1000
/** The writer holds a batch's values in memory when anyone hears of its changes. */
const BATCH_BYTES = 4 << 20

/** Options of `store.clearInBatches`. Without bounds, it removes every record of the store or view. */
export interface ClearInBatchesOptions<K = Key> extends KeyRange<K> {
  /** The most records to remove in one commit. By default 1,000. Large records go in smaller batches. */
  batch?: number
  /** Called after each commit. Records come and go meanwhile, so `total` is an estimate until the last call. */
  onProgress?: (progress: { done: number; total: number }) => void
  /** Stops it with `ABORTED` before the next commit. */
  signal?: AbortSignal
}

const rules: Rules<ClearInBatchesOptions> = {
  ...rangeRules,
  batch: is.positive,
  onProgress: is.callable,
  signal: is.signal,
}

export async function clearInBatches(
  scope: Scope,
  options: ClearInBatchesOptions | undefined,
): Promise<number> {
  const { session } = scope
  session.check()
  checkOptions('clearInBatches', options, rules)
  if (session !== session.connection)
    throw invalidOption('a transaction is one commit; call clear in it, or clearInBatches outside it')
  const { batch = DEFAULT_BATCH, onProgress, signal, ...range } = copyOptions(options, rules)
  const span = spanToClear(scope, 'clearInBatches', range)
  checkSignal(signal)
  // Like `clear`, it removes what this thread has put without waiting.
  await session.order.drained()
  await session.connection.pendingWrites()

  const total = onProgress ? await scope.countSpan(span) : 0
  let { start } = span
  let [done, limit] = [0, batch]
  for (;;) {
    const { keys, next } = await firstKeys(scope, { start, end: span.end }, limit)
    checkSignal(signal)
    try {
      done += await deleteMany(scope, keys)
    } catch (error) {
      // Only the commit learns how many edges the records have, and what their triggers write.
      if (!hasCode(error, 'TRANSACTION_TOO_LARGE') || keys.length <= 1) throw error
      limit = Math.ceil(keys.length / 2)
      continue
    }
    onProgress?.({ done, total: next ? Math.max(total, done) : done })
    if (!next) return done
    start = next
    limit = Math.min(batch, Math.ceil(limit * 1.25))
  }
}

/** `next` is where the range goes on, if it does. Each call has its own snapshot, so freed space can be reused. */
async function firstKeys(scope: Scope, span: Span, limit: number): Promise<{ keys: Key[]; next?: Buffer }> {
  const rows = new Rows(planOf(scope, Shape.Entry, span, { limit }))
  const keys: Key[] = []
  let keyBytes = 0
  try {
    while (await rows.advance()) {
      const key = rows.skip()
      keys.push(readKey(key, scope.prefix.length, key.length))
      keyBytes += key.length
      if (keys.length === limit || keyBytes + rows.bytesTaken >= BATCH_BYTES)
        return { keys, next: after(key) }
    }
    return { keys }
  } finally {
    rows.close()
  }
}
