// Moves checked records into the database: in one transaction if they fit, and else in several, which are
// rolled back if a later transaction fails.
import { isDeepStrictEqual } from 'node:util'
import {
  CairnError,
  type Database,
  type Description,
  type Entry,
  type Key,
  type Store,
  type Transaction,
} from '../../db/index.js'
import { idOf } from '../../layers/shared/key-id.js'
import { checkSignal, hasCode, messageOf } from '../../util/errors.js'
import { codecForCommand, type Collection, openCollection } from '../collection.js'
import { preview } from '../notation.js'
import { formatCount, type Output } from '../output.js'
import { atLine, detailsOfCause } from './row.js'
import { batchesOf, type Stage, type StagedRecord } from './stage.js'

export interface ImportOptions {
  existing: 'fail' | 'replace' | 'skip'
  batch: number
  signal: AbortSignal
  output: Output
}

export interface ImportCounts {
  added: number
  replaced: number
  skipped: number
  expired: number
}

interface UndoEntry {
  key: Key
  stagedKey: Key
  before: Entry<unknown> | undefined
}

const TRANSACTION_CHARS = 32 << 20

/** The failure of an import that may have left records behind. */
export class PartlyImported extends CairnError {}

export class Loader {
  readonly #tally: ImportCounts = { added: 0, replaced: 0, skipped: 0, expired: 0 }
  /** How many transactions have their writes in the journal. */
  #journaled = 0
  /** The writes of the last transaction, until they are in the journal. */
  #latest: UndoEntry[] = []

  constructor(
    private readonly db: Database,
    private readonly target: Description,
    private readonly stage: Stage,
    private readonly plan: ImportOptions,
  ) {}

  async run(): Promise<ImportCounts> {
    const { db, target, stage, plan } = this
    const journal = await stage.scratch.store<UndoEntry>('journal', { codec: 'v8' })
    const isNew = !(await db.describe()).some(({ name }) => name === target.name)
    if (!isNew && plan.existing === 'fail') await this.#checkNoKeyExists()
    let done = 0
    try {
      for await (const batch of batchesOf(stage.metadata.values(), plan.batch, TRANSACTION_CHARS)) {
        plan.output.progress('Importing', done, stage.count)
        await this.#commit(batch, isNew && done === 0)
        done += batch.length
        if (done === stage.count) break
        await journal.putMany(this.#latest.map((written, at) => [[this.#journaled, at], written]))
        this.#journaled++
        this.#latest = []
      }
      if (stage.count === 0) await db.transaction((tx) => openCollection(tx, target))
      return this.#tally
    } catch (error) {
      const partly = (why: string): CairnError =>
        new PartlyImported(
          error instanceof CairnError ? error.code : 'IO',
          `${messageOf(error)}. ${why}, so the store may hold part of the file (${formatCount(done)} records had been done); see what is there, and finish with --existing skip or replace`,
          detailsOfCause(error),
        )
      if (hasCode(error, 'OUTCOME_UNKNOWN')) throw partly('The last transaction may have committed')
      if (done > 0)
        await this.#rollBack(journal, isNew).catch((failure: unknown) => {
          throw partly(`Taking it back failed too (${messageOf(failure)})`)
        })
      throw error
    }
  }

  /** Finds a taken key before anything is written. Each transaction looks again, for other writers. */
  async #checkNoKeyExists(): Promise<void> {
    const { db, target, stage, plan } = this
    let done = 0
    for await (const batch of batchesOf(stage.metadata.values())) {
      checkSignal(plan.signal)
      await db.view(async (tx) => this.#readExisting(await openCollection(tx, target), batch))
      plan.output.progress('Comparing', (done += batch.length), stage.count)
    }
  }

  async #readExisting(into: Collection, batch: StagedRecord[]): Promise<(Entry<unknown> | undefined)[]> {
    const found = await Promise.all(batch.map(({ key }) => (key === undefined ? undefined : into.entry(key))))
    const taken = this.plan.existing === 'fail' && batch.find((_, at) => found[at])
    if (!taken) return found
    const problem = `the store already has the key ${preview(taken.key)}; give --existing replace or --existing skip`
    throw atLine(
      taken.line,
      new CairnError('KEY_EXISTS', problem, { store: this.target.name, key: taken.stagedKey }),
    )
  }

  async #commit(batch: StagedRecord[], creates: boolean): Promise<void> {
    const { db, target, stage, plan } = this
    const values = await stage.values.getMany(batch.map(({ stagedKey }) => stagedKey))
    const now = Date.now()
    const hasUnique = target.indexes.some(({ unique }) => unique)
    const isExpired = ({ expiresAt = Infinity }: StagedRecord): boolean => expiresAt <= now
    /** The line of each key in the store, including those that the store makes. */
    const lines = new Map<string, number>()
    const write = async (tx: Transaction): Promise<UndoEntry[]> => {
      const codec = codecForCommand(target)
      // A store that exists is never moved, since that would refuse the code that runs on it.
      if (creates && target.kind === 'store' && stage.storeVersion > 1)
        await tx.store(target.name, { codec, version: stage.storeVersion, mustNotExist: true })
      const into = await openCollection(tx, target)
      const existing = await this.#readExisting(into, batch)
      const keyless = batch[0].key === undefined && (await tx.store(target.name, { codec, version: 'any' }))
      const written: UndoEntry[] = []
      for (const [at, record] of batch.entries()) {
        const [{ key, stagedKey, line, expiresAt, storeVersion = target.version ?? 1 }, before] = [
          record,
          existing[at],
        ]
        if (isExpired(record) || (before && plan.existing === 'skip')) continue
        try {
          if (key !== undefined) await into.put(key, values[at], { expiresAt, storeVersion })
          const made = key ?? (await (keyless as Store).insert(values[at], { storeVersion }))
          written.push({ key: made, stagedKey, before })
          if (hasUnique) lines.set(idOf(key === undefined ? made : stagedKey), line)
        } catch (error) {
          throw hasCode(error, 'CONFLICT') ? error : atLine(line, error)
        }
      }
      return written
    }
    const written = await db.transaction(write, { signal: plan.signal }).catch((error: unknown) => {
      throw withLine(error, lines)
    })
    this.#latest = written
    const [replaced, expired] = [
      written.filter(({ before }) => before).length,
      batch.filter(isExpired).length,
    ]
    this.#tally.added += written.length - replaced
    this.#tally.replaced += replaced
    this.#tally.expired += expired
    this.#tally.skipped += batch.length - written.length - expired
  }

  /** Newest first, so that each step returns to a state that the unique indexes allowed. */
  async #rollBack(journal: Store<UndoEntry>, isNew: boolean): Promise<void> {
    await this.#undo(this.#latest)
    for (let number = this.#journaled - 1; number >= 0; number--) {
      this.plan.output.progress('Taking back', this.#journaled - number, this.#journaled)
      await this.#undo(await journal.values({ prefix: [number] }).toArray())
    }
    if (!isNew) return
    await this.db.transaction(async (tx) => {
      for await (const _ of (await openCollection(tx, this.target)).records({ limit: 1 })) return
      await tx.dropStore(this.target.name)
    })
  }

  async #undo(written: UndoEntry[]): Promise<void> {
    const ours = await this.stage.values.getMany(written.map(({ stagedKey }) => stagedKey))
    await this.db.transaction(async (tx) => {
      const into = await openCollection(tx, this.target)
      const present = await Promise.all(written.map(({ key }) => into.entry(key)))
      for (const [at, { key, before }] of written.entries()) {
        // A record that another writer has changed since is left alone.
        if (!isDeepStrictEqual(present[at]?.value, ours[at])) continue
        await (before
          ? into.put(key, before.value, { expiresAt: before.expiresAt, storeVersion: before.storeVersion })
          : into.delete(key))
      }
    })
  }
}

/** A unique index refuses at the commit, and names the record that was being written. */
function withLine(error: unknown, lines: Map<string, number>): unknown {
  if (!(error instanceof CairnError) || error.code !== 'UNIQUE_VIOLATION' || error.key === undefined)
    return error
  const line = lines.get(idOf(error.key))
  return line === undefined ? error : atLine(line, error)
}
