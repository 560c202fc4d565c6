// Moves one backend up to the database's present: through the log where it can, else by a new copy.
import { CairnError, type Database, type Description, type Transaction } from '../../db/index.js'
import { hasCode } from '../../util/errors.js'
import { MIRROR_IDS, openAny } from '../shared/described.js'
import { type Checkpoint, identify, loadCheckpoint, printCheckpoint } from './checkpoint.js'
import { dropOf, Pending } from './pending.js'
import type { Backend, MirrorOptions, MirrorRecord, StoreBatch } from './types.js'

const KEEP_MS = 3_600_000
/** Changes to other stores move the position too, and one that is never saved would fall out of the log. */
const SAVE_EVERY_MS = 60_000

export class Copier {
  readonly #db: Database
  readonly #backend: Backend
  readonly #stop: AbortSignal
  readonly #keepMs: number
  readonly #selection: string[] | undefined
  #overwrite: boolean
  /** What the backend holds. Unknown at first and after a failure, which may have stored its batch or not. */
  #held: Checkpoint | undefined
  #savedAt = -Infinity

  constructor(db: Database, backend: Backend, options: MirrorOptions, stop: AbortSignal) {
    this.#db = db
    this.#backend = backend
    this.#stop = stop
    this.#keepMs = options.keepMs ?? KEEP_MS
    this.#selection = options.stores && [...new Set(options.stores)].toSorted()
    this.#overwrite = options.overwrite ?? false
  }

  /** Readies the database, without touching the backend. */
  async prepare(): Promise<void> {
    this.#select(await this.#db.describe())
    await identify(this.#db)
    await this.#turnLogOn()
  }

  /** Finds where the backend stands, and refuses one whose data this database has no right to replace. */
  async attach(): Promise<Checkpoint> {
    const { life, families } = await identify(this.#db)
    const found = await loadCheckpoint(this.#backend).catch((error: unknown) => {
      if (this.#overwrite && hasCode(error, 'UNSUPPORTED_FORMAT')) return undefined
      throw error
    })
    const isOwn = found?.life === life
    const isKin = found && (isOwn || families.includes(found.family))
    if (found && !isKin && found.stores.length > 0 && !this.#overwrite)
      throw mismatch('holds a copy of another database, or of an earlier life of this one')
    if (
      isOwn &&
      found.position &&
      !this.#overwrite &&
      found.position > (await this.#db.view((tx) => tx.position))
    )
      throw mismatch('is ahead of this database, which may have been put back from a backup')
    const resumes =
      isOwn && !this.#overwrite && JSON.stringify(found.selection) === JSON.stringify(this.#selection)
    return (this.#held = {
      life,
      family: isKin ? found.family : (families[0] ?? life),
      position: resumes ? found.position : undefined,
      selection: this.#selection,
      stores: found?.stores ?? [],
    })
  }

  /** Gives the position that was reached. */
  async catchUp(): Promise<string> {
    try {
      const held = this.#held ?? (await this.attach())
      if (held.position) {
        try {
          return await this.#follow(held, held.position)
        } catch (error) {
          if (!hasCode(error, 'POSITION_EXPIRED', 'CHANGE_LOG_OFF')) throw error
        }
      }
      return await this.#copy(this.#held ?? held)
    } catch (error) {
      this.#held = undefined
      throw error
    }
  }

  async #turnLogOn(): Promise<void> {
    if (!(await this.#db.stats()).changeLog) await this.#db.setChangeLog({ keepMs: this.#keepMs })
  }

  #wants(name: string): boolean {
    return name !== MIRROR_IDS && (this.#selection?.includes(name) ?? true)
  }

  #select(all: Description[]): Description[] {
    const stores = all.filter(({ name }) => this.#wants(name))
    for (const { name, from, to } of stores) {
      const missing = [from, to].find((end) => end && !this.#wants(end.store))
      if (!missing) continue
      const message = `the relation ${JSON.stringify(name)} cannot be restored without ${JSON.stringify(missing.store)}`
      throw new CairnError('INVALID_OPTION', `${message}; add that to stores`, { store: name })
    }
    return stores
  }

  /** Relaxed commits that a crash took back would leave the backend with a history that never was. */
  async #flush(): Promise<void> {
    await this.#db.flush().catch((error: unknown) => {
      if (!hasCode(error, 'READ_ONLY')) throw error
    })
  }

  async #copy(held: Checkpoint): Promise<string> {
    await this.#turnLogOn()
    await using tx = await this.#db.begin({ readOnly: true })
    const { position } = tx
    const stores = this.#select(await tx.describe())
    await this.#flush()
    const gone = held.stores.filter((old) => !stores.some(({ name }) => name === old.name))
    if (!this.#backend.atomic)
      await this.#apply([], { ...held, position: undefined, stores: [...gone, ...stores] })
    const copies = stores.map((store): StoreBatch => ({
      name: store.name,
      op: 'replace',
      records: this.#scan(tx, store),
      deleted: [],
    }))
    await this.#apply([...gone.map(({ name }) => dropOf(name)), ...copies], { ...held, position, stores })
    this.#overwrite = false
    return position
  }

  async *#scan(tx: Transaction, store: Description): AsyncGenerator<MirrorRecord> {
    for await (const { key, value, expiresAt } of (await openAny(tx, store)).records()) {
      this.#stop.throwIfAborted()
      yield { key, value, expiresAt }
    }
  }

  async #follow(held: Checkpoint, after: string): Promise<string> {
    const [end, all] = await this.#db.view(async (tx) => [tx.position, await tx.describe()] as const)
    const stores = this.#select(all)
    await this.#flush()
    let pending = new Pending()
    let last = { position: after, version: -1 }
    const feed = this.#db.changes({ after, stores: this.#selection, follow: false, customCodecs: 'bytes' })
    for await (const change of feed) {
      if (change.position > end) break
      // A batch ends only between commits, so a backend never holds half of a transaction.
      if (pending.isFull && change.version !== last.version) {
        const next = { ...held, position: last.position, stores }
        await this.#apply(pending.toBatches(held.stores, stores), next)
        ;[held, pending] = [next, new Pending()]
      }
      if (this.#wants(change.store)) pending.add(change)
      last = change
    }
    const batches = pending.toBatches(held.stores, stores)
    const next = { ...held, position: end, stores }
    const isRedefined = printCheckpoint({ ...held, position: end }) !== printCheckpoint(next)
    const isStale = end !== after && performance.now() - this.#savedAt > SAVE_EVERY_MS
    if (batches.length > 0 || isRedefined || isStale) await this.#apply(batches, next)
    this.#held = next
    return end
  }

  async #apply(stores: StoreBatch[], checkpoint: Checkpoint): Promise<void> {
    this.#stop.throwIfAborted()
    await this.#backend.apply({ stores, checkpoint: printCheckpoint(checkpoint) })
    this.#held = checkpoint
    this.#savedAt = performance.now()
  }
}

function mismatch(state: string): CairnError {
  const remedy = 'load it with restoreFrom first, or pass overwrite: true to replace it'
  return new CairnError('MIRROR_MISMATCH', `the backend ${state}; ${remedy}`)
}
