// Brings one backend up to date: from the change log where possible, and otherwise by a full copy.
import {
  CairnError,
  type Database,
  type Description,
  type Feed,
  type LoggedChange,
  type LoggedRename,
  type Transaction,
} from '../../db/index.js'
import { hasCode } from '../../util/errors.js'
import { namesOf } from '../shared/aliases.js'
import { MIRROR_IDS, openAny } from '../shared/open-described.js'
import { type Checkpoint, identify, loadCheckpoint, printCheckpoint } from './checkpoint.js'
import { dropOf, ChangeSet } from './change-set.js'
import { Lineage } from './lineage.js'
import { mirrorRecord } from './record.js'
import type { Backend, MirrorOptions, MirrorRecord, StoreBatch } from './types.js'

const KEEP_MS = 3_600_000
/** Changes to unmirrored stores move the position too, and a position that is never saved would expire from the log. */
const SAVE_EVERY_MS = 60_000

/** The database at the end of a pass. */
interface Target {
  end: string
  all: Description[]
}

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
      followed: resumes ? found.followed : undefined,
      namedAt: resumes ? found.namedAt : undefined,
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

  /** The stores to mirror, and those of them that the selection names only by a former name. */
  #select(all: Description[], followed: string[] = []): Pick<Checkpoint, 'stores' | 'followed'> {
    const selection = this.#selection && new Set([...this.#selection, ...followed])
    const wants = (name: string): boolean => name !== MIRROR_IDS && (selection?.has(name) ?? true)
    const stores = all.filter((store) => namesOf(store).some(wants))
    for (const { name, from, to } of stores) {
      const missing = [from, to].find(
        (end) => end && !wants(end.store) && !stores.some((each) => each.name === end.store),
      )
      if (!missing) continue
      const message = `the relation ${JSON.stringify(name)} cannot be restored without ${JSON.stringify(missing.store)}`
      throw new CairnError('INVALID_OPTION', `${message}; add that to stores`, { store: name })
    }
    const renamed = stores.map(({ name }) => name).filter((name) => this.#selection?.includes(name) === false)
    return { stores, followed: renamed.length > 0 ? renamed : undefined }
  }

  /** Relaxed commits that a crash took back would leave the backend with a history that never was. */
  async #flush(): Promise<void> {
    await this.#db.flush().catch((error: unknown) => {
      if (!hasCode(error, 'READ_ONLY')) throw error
    })
  }

  async #copy(checkpoint: Checkpoint): Promise<string> {
    await this.#turnLogOn()
    await using tx = await this.#db.begin({ readOnly: true })
    const { position } = tx
    const { stores, followed } = this.#select(await tx.describe(), checkpoint.followed)
    const saved = { ...checkpoint, followed, namedAt: undefined }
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
    for await (const { key, value, expiresAt, storeVersion } of (await openAny(tx, store)).records()) {
      this.#stop.throwIfAborted()
      yield mirrorRecord(key, value, expiresAt, storeVersion)
    }
  }

  async #follow(saved: Checkpoint, after: string): Promise<string> {
    const target = await this.#db.view(async (tx) => ({ end: tx.position, all: await tx.describe() }))
    await this.#flush()
    if (saved.namedAt === undefined && (await this.#replay(saved, after, target))) return target.end
    const lineage = await Lineage.read(this.#db, after, target.end)
    const namedAt = saved.namedAt ?? after
    const sources = new Map<string, string>()
    for (const { name } of saved.stores) {
      const last = lineage.lastName(name, namedAt)
      if (last !== undefined) sources.set(last, name)
    }
    const lastNames = [...sources].flatMap(([last, name]) =>
      last !== name || saved.followed?.includes(name) ? [last] : [],
    )
    // A selected store may have been made, renamed and left without its alias since the last pass.
    const made = this.#selection?.flatMap((name) => lineage.lastName(name, namedAt) ?? []) ?? []
    const next = { ...saved, followed: [...lastNames, ...made] }
    const renamed = lineage.renamedAfter(namedAt)
    const { stores } = this.#select(target.all, next.followed)
    const canMove = this.#backend.renames && this.#backend.atomic
    // A store that a rename has brought into the selection has records that are older than these changes.
    const needsCopy = ({ name }: Description): boolean =>
      renamed.includes(name) && (sources.has(name) ? !canMove : this.#selection !== undefined)
    if (stores.some(needsCopy)) return this.#copy(next)
    await this.#replay(next, after, target, { lineage, sources })
    return target.end
  }

  /**
   * Applies the changes up to the target's end, each under the name that its store has there. Without `renames`, it
   * gives `false` if it meets one, and has then applied nothing.
   */
  async #replay(
    saved: Checkpoint,
    after: string,
    { end, all }: Target,
    renames?: { lineage: Lineage; sources: Map<string, string> | undefined },
  ): Promise<boolean> {
    // An end of a relation may seem to be missing until its rename is known.
    let selected: Pick<Checkpoint, 'stores' | 'followed'>
    try {
      selected = this.#select(all, saved.followed)
    } catch (error) {
      if (renames || !(await this.#hasRename(saved, after, end))) throw error
      return false
    }
    const { stores } = selected
    const wanted = new Set(stores.map(({ name }) => name))
    let [pending, sources, isChecked] = [new ChangeSet(), renames?.sources, renames !== undefined]
    let last = { position: after, version: -1 }
    for await (const change of this.#changes(after, renames ? undefined : saved)) {
      if (change.position > end) break
      if (change.op === 'rename' && !renames) return false
      // A batch ends only between commits, so a backend never holds half of a transaction.
      if (pending.isFull && change.version !== last.version) {
        // The rest of an upgrade may lie between this position and the one that `stores` describes.
        const unsettled = stores.map((store) => (store.version ? { ...store, oldestVersion: 1 } : store))
        if (!isChecked && (await this.#hasRename(saved, last.position, end))) return false
        const next = {
          ...saved,
          ...selected,
          stores: unsettled,
          position: last.position,
          namedAt: renames && end,
        }
        await this.#apply(pending.toBatches(saved.stores, stores, sources), next)
        ;[saved, pending, sources, isChecked] = [next, new ChangeSet(), undefined, true]
      }
      last = change
      if (change.op === 'rename' || (renames && change.op === 'drop')) continue
      const name = renames ? renames.lineage.lastName(change.store, change.position) : change.store
      if (name !== undefined && wanted.has(name)) pending.add(name, change)
    }
    const batches = pending.toBatches(saved.stores, stores, sources)
    const next = { ...saved, ...selected, position: end, namedAt: undefined }
    const isRedefined = printCheckpoint({ ...saved, position: end }) !== printCheckpoint(next)
    const isStale = end !== after && performance.now() - this.#savedAt > SAVE_EVERY_MS
    if (batches.length > 0 || isRedefined || isStale) await this.#apply(batches, next)
    this.#checkpoint = next
    return true
  }

  /** Of every store, or with `saved` only of those that are selected. */
  #changes(after: string, saved: Checkpoint | undefined): Feed<LoggedChange | LoggedRename> {
    const stores = saved && this.#selection && [...this.#selection, ...(saved.followed ?? [])]
    return this.#db.changes({
      after,
      stores,
      follow: false,
      customCodecs: 'bytes',
      versions: 'stored',
      renames: true,
    })
  }

  async #hasRename(saved: Checkpoint, after: string, end: string): Promise<boolean> {
    for await (const { op, position } of this.#changes(after, saved)) {
      if (position > end) break
      if (op === 'rename') return true
    }
    return false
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
