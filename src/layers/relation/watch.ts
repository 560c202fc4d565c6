import { encodeKey, type Key } from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { anything, type Rules } from '../../util/options.js'
import type { Edges } from './edges.js'
import { fromStored } from './payload.js'
import type { Pair } from './types.js'

/** Options of a relation's `watch`. */
export interface EdgeWatchOptions<FromKey = Key, ToKey = Key> extends Partial<Pair<FromKey, ToKey>> {
  /** Ends the watch with `ABORTED`. */
  signal?: AbortSignal
  /** How many events may wait, before `WATCH_OVERFLOW`. By default 10,000. */
  buffer?: number
  /** Whether waiting for an event keeps the process alive. By default it does. */
  persistent?: boolean
}

/** A committed change to one edge, or to a whole relation. */
export type EdgeChange<Payload = unknown, FromKey = Key, ToKey = Key> =
  | (Pair<FromKey, ToKey> & {
      /** What happened to the edge. */
      op: 'insert' | 'update' | 'delete' | 'expire'
      /** The payload now, if the edge exists and has one. */
      payload: Payload | undefined
      /** The payload before, if the edge existed and had one. */
      previous: Payload | undefined
      /** The number of the commit. */
      version: number
      /** When the written edge expires, in milliseconds since the Unix epoch. */
      expiresAt: number | undefined
    })
  | { op: 'clear' | 'drop'; version: number }

/** Changes in commit order, from the call of `watch` on. */
export interface EdgeWatcher<Change> extends AsyncIterableIterator<Change>, AsyncDisposable {
  /** Ends the iteration normally. */
  close(): void
}

// The store checks the values.
const rules: Rules<EdgeWatchOptions> = {
  from: anything,
  to: anything,
  signal: anything,
  buffer: anything,
  persistent: anything,
}

export function watch(edges: Edges, options: EdgeWatchOptions | undefined): EdgeWatcher<EdgeChange> {
  const { from, to, ...rest } = checkedOptions('watch', options, rules)
  const ends = [from, to].map((key) => (key === undefined ? undefined : encodeKey(key)))
  const [first, second] = edges.flipped ? ends.toReversed() : ends
  const source = edges.store.watch({
    ...rest,
    ...(first && (second ? { key: [first, second] } : { prefix: [first] })),
  })

  const read = async (): Promise<IteratorResult<EdgeChange>> => {
    for (;;) {
      const { done, value: event } = await source.next()
      if (done) return { done, value: undefined }
      if (event.key === undefined) return { done: false, value: { op: event.op, version: event.version } }
      if (second && Buffer.compare(second, event.key[1]) !== 0) continue
      const { op, key, value, previous, version, expiresAt } = event
      const edge = edges.edgeOf([key, value])
      return { done: false, value: { op, ...edge, previous: fromStored(previous), version, expiresAt } }
    }
  }

  // A read may skip events, so calls of `next` run one at a time to keep the events in order.
  let turn: Promise<unknown> = Promise.resolve()
  const close = (): void => source.close()
  return {
    next: () => (turn = turn.then(read, read)) as Promise<IteratorResult<EdgeChange>>,
    close,
    async return() {
      close()
      return { done: true, value: undefined }
    },
    [Symbol.asyncIterator]() {
      return this
    },
    async [Symbol.asyncDispose]() {
      close()
    },
  }
}
