import { type Key, spanOf } from '../../encoding/key/index.js'
import { writeStoreId } from '../../native/ops.js'
import { asCopy, request, scratch } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import {
  anything,
  boolean,
  checkOptions,
  copyOptions,
  invalidOption,
  positive,
  type Rules,
  signal,
} from '../../util/options.js'
import { rangeRules, type Scope } from '../store/scope.js'
import { decodeChange } from './decode.js'
import { Feed, type Source } from './feed.js'
import type { Change, FeedOptions, WatchOptions } from './types.js'

const DEFAULT_BUFFER = 10_000

export const feedRules: Rules<FeedOptions> = { signal, persistent: boolean }
const watchRules: Rules<WatchOptions> = { ...rangeRules, ...feedRules, key: anything, buffer: positive }

export function takeChanges(watcher: number): Buffer | Promise<Buffer> {
  return request(scratch.begin(Request.TakeChanges, Mode.Here, watcher), asCopy)
}

export function watch(scope: Scope, options: WatchOptions<Key> = {}): Feed<Change> {
  const { session, table, prefix } = scope
  checkOptions('watch', options, watchRules)
  if (session !== session.connection)
    throw invalidOption('a transaction sees one moment and no changes; watch the store outside it')
  const { key, buffer = DEFAULT_BUFFER } = options
  const range = copyOptions(options, rangeRules)
  if (key !== undefined && Object.values(range).some((bound) => bound !== undefined)) {
    throw invalidOption('watch got both a key and a range; pass one')
  }
  const { start, end } = spanOf(key === undefined ? range : { gte: key, lte: key }, prefix)
  const source: Source<Change> = {
    subscribe: (message) => writeStoreId(message, table.id).bytes(start).bytes(end),
    pull: takeChanges,
    decode: (change) => decodeChange(change, () => table, prefix.length),
    follows: true,
  }
  return new Feed(session.connection, source, options, buffer)
}
