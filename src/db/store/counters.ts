import { type Key, type KeyPart, type KeyRange, settleKey } from '../../encoding/key/index.js'
import * as ops from '../../native/ops.js'
import { asNothing, asNumber } from '../../native/port.js'
import { Presence, Ttl, Version } from '../../native/protocol.js'
import { CairnError } from '../../util/errors.js'
import { paced } from '../../util/event-loop.js'
import { show } from '../../util/options.js'
import type { Feed } from '../changes/feed.js'
import type { Change, WatchOptions } from '../changes/types.js'
import { watch } from '../changes/watch.js'
import { planScan, type ScanOptions, Shape } from '../scan/plan.js'
import { Scan } from '../scan/scan.js'
import type { Transaction } from '../transaction/transaction.js'
import { conditionsOf, ttlRules } from './conditions.js'
import type { Scope } from './scope.js'
import { submitOne } from './submit.js'
import type { Entry, TtlOptions } from './types.js'
import * as writes from './writes.js'

/** Numbers by key that any number of writers can add to without conflicts. `Total` is what `add` gives. */
export class Counters<K extends Key = Key, Total = number> {
  readonly #scope: Scope

  /** @internal */
  constructor(scope: Scope) {
    this.#scope = scope
  }

  /** The name that they were opened by. */
  get name(): string {
    return this.#scope.table.name
  }

  /** The same counters inside `tx`. There `add` gives nothing, since knowing the total would make it conflict. */
  in(tx: Transaction): Counters<K, void> {
    return new Counters(this.#scope.in(tx))
  }

  /** The counters whose keys start with `parts`. The view's keys leave those parts out. */
  under<Rest extends Key = Key>(...parts: KeyPart[]): Counters<Rest, Total> {
    return new Counters(this.#scope.under(parts))
  }

  /** Adds `amount`, which may be negative, and gives the new total. `ttl` applies only if the counter starts now. */
  async add(key: K, amount = 1, options?: TtlOptions): Promise<Total> {
    const scope = this.#scope
    const { session } = scope
    session.check()
    if (!Number.isFinite(amount))
      throw new CairnError(
        'INVALID_VALUE',
        `cannot add ${show(amount)}; pass a finite number`,
        scope.details(key),
      )
    const { ttl } = conditionsOf('add', options, ttlRules, Ttl.Endless)
    const answer = session === session.connection ? asNumber : asNothing
    const settled = settleKey(key)
    return submitOne<unknown>(
      scope,
      settled,
      ops.add(session.beginWrite(), scope, settled, amount, ttl),
      answer,
    ) as Promise<Total>
  }

  /** The total, which is 0 for a counter that has not started or has expired. */
  async get(key: K): Promise<number> {
    return ((await paced(this.#scope.get(key))) as number | undefined) ?? 0
  }

  /** Removes a counter, and says whether it was there. */
  async delete(key: K): Promise<boolean> {
    this.#scope.session.check()
    return writes.remove(this.#scope, key, Presence.Any, Version.Any)
  }

  /** Removes the counters of `range` atomically. Clearing them all is instant at any size. */
  async clear(range?: KeyRange<K>): Promise<void> {
    this.#scope.session.check()
    return writes.clear(this.#scope, range)
  }

  /** A lazy scan of `[key, total]` pairs. */
  entries(options?: ScanOptions<K>): Scan<[K, number]> {
    return new Scan(planScan(this.#scope, 'entries', Shape.Pair, options))
  }

  /** A lazy scan of counters with their versions and expiries. */
  records(options?: ScanOptions<K>): Scan<Entry<number, K>> {
    return new Scan(planScan(this.#scope, 'records', Shape.Entry, options))
  }

  /** The changes that any writer commits to a key or range, from this call on. */
  watch(options?: WatchOptions<K>): Feed<Change<number, K>> {
    return watch(this.#scope, options) as Feed<Change<number, K>>
  }
}
