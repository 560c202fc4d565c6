// Rewrites a store's older records in the handle's shape, a batch at a time.
//
// Once the store has moved, every write brings the new shape. So a record is put only if it is still the old one
// that was read, and the catalog remembers up to which key none is left.
import { readKey } from '../../encoding/key/index.js'
import { Bytes, Message } from '../../native/message.js'
import * as ops from '../../native/ops.js'
import { asNothing } from '../../native/port.js'
import { Presence, Ttl } from '../../native/protocol.js'
import { about, CairnError, checkSignal, hasCode } from '../../util/errors.js'
import { callable, checkOptions, invalidOption, type Rules, signal } from '../../util/options.js'
import { END } from '../indexes/batches.js'
import { planOf, Shape } from '../scan/plan.js'
import { after, Rows } from '../scan/rows.js'
import { Scope } from '../store/scope.js'
import { moveTo } from './move.js'
import { shareIndexes } from './share-indexes.js'
import type { UpgradeOptions } from './types.js'

const BATCH_ROWS = 1024
/** Of the records as they are read, and as they are written. */
const BATCH_BYTES = 4 << 20

const rules: Rules<UpgradeOptions> = { onProgress: callable, signal }

interface Batch {
  /** The records that it has passed, and those of them that were old. */
  seen: number
  upgraded: number
  next: Buffer
}

export async function upgradeAll({ table, session }: Scope, options: UpgradeOptions = {}): Promise<number> {
  session.check()
  checkOptions('upgradeAll', options, rules)
  const refuse = (message: string): CairnError => about(invalidOption(message), { store: table.name })
  if (session !== session.connection)
    throw refuse('upgradeAll commits in batches; call it outside a transaction')
  if (table.steps.isAny)
    throw refuse("version: 'any' has no shape to upgrade to; open the store with a number")
  if (session.readOnly)
    throw new CairnError(
      'READ_ONLY',
      'a read-only handle cannot upgrade a store; open the database for writing',
    )
  checkSignal(options.signal)
  await session.connection.pendingWrites()
  return new Upgrade(new Scope(table, session), options).run()
}

class Upgrade {
  readonly #message = new Message(new Bytes(Buffer.allocUnsafeSlow(256 << 10)))

  constructor(
    readonly scope: Scope,
    readonly options: UpgradeOptions,
  ) {}

  async run(): Promise<number> {
    const { session, table } = this.scope
    // An import may put an old record behind a pass, and the catalog then asks for another.
    for (let upgraded = 0, passes = 0; ; passes++) {
      const { current = 1, oldest = 1, upgradeFrom = [] } = (await table.refresh(session)).versions ?? {}
      if (current > table.version) throw table.converter.tooOld(current)
      if (oldest === table.version) {
        if (passes === 0) await this.#reportDone()
        return upgraded
      }
      if (current < table.version) await this.#move()
      upgraded += await this.#pass(Buffer.from(current < table.version ? [] : upgradeFrom))
    }
  }

  /** Tries every record first, so that a step that throws leaves older code running. */
  async #move(): Promise<void> {
    const { session, table } = this.scope
    for (let start: Buffer = Buffer.of(); start !== END;)
      start = (await this.#read(start, BATCH_ROWS, false)).next
    await shareIndexes(this.scope, await table.refresh(session), table.version)
    checkSignal(this.options.signal)
    await moveTo(this.scope, table.version)
  }

  async #pass(start: Buffer): Promise<number> {
    const { scope, options } = this
    const { session, table } = scope
    const total = options.onProgress ? await scope.count(undefined) : 0
    let done = options.onProgress ? await scope.countSpan({ start: Buffer.of(), end: start }) : 0
    let upgraded = 0
    for (let rows = BATCH_ROWS; start !== END;) {
      const batch = await this.#read(start, rows, true)
      const advanceUpgrade = { version: table.version, start: [...start], end: [...batch.next] }
      try {
        session.check()
        await session.write(ops.alter(this.#message, table.id, { advanceUpgrade }), asNothing, table)
      } catch (error) {
        // `expire` changes a record and leaves it old. A smaller batch meets that less often.
        if (!hasCode(error, 'VERSION_MISMATCH')) throw error
        rows = Math.ceil(rows / 4)
        continue
      }
      rows = Math.min(2 * rows, BATCH_ROWS)
      start = batch.next
      done += batch.seen
      upgraded += batch.upgraded
      // Records come and go meanwhile, so the total is only an estimate until the end.
      options.onProgress?.({ done, total: start === END ? done : Math.max(total, done) })
    }
    return upgraded
  }

  async #reportDone(): Promise<void> {
    const { onProgress } = this.options
    if (!onProgress) return
    const total = await this.scope.count(undefined)
    onProgress({ done: total, total })
  }

  /** Upgrades the records from `start` on, and with `toWrite` leaves their puts in the message. */
  async #read(start: Buffer, limit: number, toWrite: boolean): Promise<Batch> {
    const { scope } = this
    const { table } = scope
    const message = scope.session.beginWrite(this.#message)
    const rows = new Rows(
      planOf(scope, Shape.Entry, { start, end: END }, { limit, signal: this.options.signal }),
    )
    const isFull = (): boolean => rows.bytesTaken >= BATCH_BYTES || message.length >= BATCH_BYTES
    let [seen, upgraded, last] = [0, 0, END]
    try {
      for (; !isFull() && (await rows.advance()); seen++) {
        const raw = rows.peekRaw()
        last = Buffer.from(rows.skip())
        if (raw.storeVersion === table.version) continue
        const own = table.upgradeRaw(last, raw)
        upgraded++
        if (!toWrite) continue
        const conditions = { presence: Presence.Outdated, version: raw.version, ttl: Ttl.Kept }
        ops.put(message, scope, readKey(last, 0, last.length), conditions, table.prepare(last, own))
      }
    } finally {
      rows.close()
    }
    return { seen, upgraded, next: seen < limit && !isFull() ? END : after(last) }
  }
}
