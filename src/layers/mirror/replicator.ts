// Brings one backend up to date: from the change log where possible, and otherwise by a full copy.
import { CairnError, type Database, type Description, type Transaction } from '../../db/index.js'
import { hasCode } from '../../util/errors.js'
import { MIRROR_IDS, openAny } from '../shared/open-described.js'
import { type Checkpoint, identify, loadCheckpoint, printCheckpoint } from './checkpoint.js'
import { dropOf, ChangeSet } from './change-set.js'
import type { Backend, MirrorOptions, MirrorRecord, StoreBatch } from './types.js'

const KEEP_MS = 3_600_000
/** Changes to unmirrored stores move the position too, and a position that is never saved would expire from the log. */
const SAVE_EVERY_MS = 60_000

export class Replicator {
  readonly #db: Database
  readonly #backend: Backend
  readonly #stop: AbortSignal
  readonly #keepMs: number
  readonly #selection: string[] | undefined
  #overwrite: boolean
  /** The backend's checkpoint. Unknown at first, and after a failure, when the batch may or may not have been stored. */
  #checkpoint: Checkpoint | undefined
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

  /** Loads the backend's checkpoint, and refuses a backend whose data this database may not replace. */
  async attach(): Promise<Checkpoint> {
    const { life, families } = await identify(this.#db)
    const found = await loadCheckpoint(this.#backend).catch((error: unknown) => {
      if (this.#overwrite && hasCode(error, 'UNSUPPORTED_FORMAT')) return undefined
      throw error
    })
    const isOwn = found?.life === life
    const isSameFamily = found && (isOwn || families.includes(found.family))
    if (found && !isSameFamily && found.stores.length > 0 && !this.#overwrite)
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
    return (this.#checkpoint = {
      life,
      family: isSameFamily ? found.family : (families[0] ?? life),
      position: resumes ? found.position : undefined,
      selection: this.#selection,
      stores: found?.stores ?? [],
    })
  }

  /** Gives the position that was reached. */
  async catchUp(): Promise<string> {
    try {
      const saved = this.#checkpoint ?? (await this.attach())
      if (saved.position) {
        try {
          return await this.#follow(saved, saved.position)
        } catch (error) {
          if (!hasCode(error, 'POSITION_EXPIRED', 'CHANGE_LOG_OFF')) throw error
        }
      }
      return await this.#copy(this.#checkpoint ?? saved)
    } catch (error) {
      this.#checkpoint = undefined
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

  async #copy(saved: Checkpoint): Promise<string> {
    await this.#turnLogOn()
    await using tx = await this.#db.begin({ readOnly: true })
    const { position } = tx
    const stores = this.#select(await tx.describe())
    await this.#flush()
    const gone = saved.stores.filter((old) => !stores.some(({ name }) => name === old.name))
    if (!this.#backend.atomic)
      await this.#apply([], { ...saved, position: undefined, stores: [...gone, ...stores] })
    const copies = stores.map((store): StoreBatch => ({
      name: store.name,
      op: 'replace',
      records: this.#scan(tx, store),
      deleted: [],
    }))
    await this.#apply([...gone.map(({ name }) => dropOf(name)), ...copies], { ...saved, position, stores })
    this.#overwrite = false
    return position
  }

  async *#scan(tx: Transaction, store: Description): AsyncGenerator<MirrorRecord> {
    for await (const { key, value, expiresAt } of (await openAny(tx, store)).records()) {
      this.#stop.throwIfAborted()
      yield { key, value, expiresAt }
    }
  }

  async #follow(saved: Checkpoint, after: string): Promise<string> {
    const [end, all] = await this.#db.view(async (tx) => [tx.position, await tx.describe()] as const)
    const stores = this.#select(all)
    await this.#flush()
    let pending = new ChangeSet()
    let last = { position: after, version: -1 }
    const feed = this.#db.changes({ after, stores: this.#selection, follow: false, customCodecs: 'bytes' })
    for await (const change of feed) {
      if (change.position > end) break
      // A batch ends only between commits, so a backend never holds half of a transaction.
      if (pending.isFull && change.version !== last.version) {
        const next = { ...saved, position: last.position, stores }
        await this.#apply(pending.toBatches(saved.stores, stores), next)
        ;[saved, pending] = [next, new ChangeSet()]
      }
      if (this.#wants(change.store)) pending.add(change)
      last = change
    }
    const batches = pending.toBatches(saved.stores, stores)
    const next = { ...saved, position: end, stores }
    const isRedefined = printCheckpoint({ ...saved, position: end }) !== printCheckpoint(next)
    const isStale = end !== after && performance.now() - this.#savedAt > SAVE_EVERY_MS
    if (batches.length > 0 || isRedefined || isStale) await this.#apply(batches, next)
    this.#checkpoint = next
    return end
  }

  async #apply(stores: StoreBatch[], checkpoint: Checkpoint): Promise<void> {
    this.#stop.throwIfAborted()
    await this.#backend.apply({ stores, checkpoint: printCheckpoint(checkpoint) })
    this.#checkpoint = checkpoint
    this.#savedAt = performance.now()
  }
}

function mismatch(state: string): CairnError {
  const remedy = 'load it with restoreFrom first, or pass overwrite: true to replace it'
  return new CairnError('MIRROR_MISMATCH', `the backend ${state}; ${remedy}`)
}
