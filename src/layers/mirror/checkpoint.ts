// Records which database a backend is a copy of. A position is only a commit's number, which every database has,
// so a mirrored database keeps two kinds of random id (`life` and `family` are stored names):
// - `life` identifies this database. A checkpoint's position counts only if its `life` matches.
// - `family` is inherited through `restoreFrom`. A database may overwrite the backends of its families.
import { randomUUID } from 'node:crypto'
import { CairnError, type Database, type Description, type Transaction } from '../../db/index.js'
import { checkArgument } from '../../util/options.js'
import { databaseRule, having } from '../../util/rules.js'
import { MIRROR_IDS } from '../shared/open-described.js'
import { fromJson, type Json, toJson } from '../shared/exact-json.js'
import type { Backend } from './types.js'

const FORMAT = 1

export interface Checkpoint {
  life: string
  family: string
  /** Missing until a full copy has finished. */
  position?: string | undefined
  /** The `stores` option, sorted. */
  selection?: string[] | undefined
  /** The stores that were selected under other names than they have now. */
  followed?: string[] | undefined
  /** The position as of which the stores are named, while that is ahead of `position` with a rename in between. */
  namedAt?: string | undefined
  stores: Description[]
}

interface Identity {
  life: string
  families: string[]
}

export function checkArguments(call: string, db: unknown, backend: unknown): void {
  checkArgument(`the first argument of ${call}`, db, databaseRule)
  const wants = 'a backend: jsonFiles(…), sqlTables(…) or { checkpoint, apply, read }'
  checkArgument(`the second argument of ${call}`, backend, having(wants, 'checkpoint', 'apply', 'read'))
}

export function printCheckpoint(checkpoint: Checkpoint): string {
  return JSON.stringify({ format: FORMAT, ...checkpoint, stores: checkpoint.stores.map(withPrintedEnds) })
}

export async function loadCheckpoint(backend: Backend): Promise<Checkpoint | undefined> {
  const text = await backend.checkpoint()
  if (text === undefined) return undefined
  try {
    const { format, ...checkpoint } = JSON.parse(text) as Checkpoint & { format: unknown }
    if (format !== FORMAT) throw new Error(`its format is ${String(format)}`)
    return { ...checkpoint, stores: checkpoint.stores.map(withParsedEnds) }
  } catch (cause) {
    const message =
      "this version cannot read the backend's checkpoint; upgrade, or mirror with overwrite: true"
    throw new CairnError('UNSUPPORTED_FORMAT', message, { cause })
  }
}

/** Whether two printed checkpoints are known to come from different databases. */
export function areFromDifferentDatabases(one: string | undefined, other: string): boolean {
  try {
    return (JSON.parse(one ?? other) as Checkpoint).life !== (JSON.parse(other) as Checkpoint).life
  } catch {
    return false
  }
}

// A prefix may hold bytes and bigints, which JSON does not.
const withPrintedEnds = (store: Description): Description => mapEnds(store, toJson)
const withParsedEnds = (store: Description): Description => mapEnds(store, (json) => fromJson(json as Json))

function mapEnds(store: Description, convert: (prefix: unknown) => unknown): Description {
  const [from, to] = [store.from, store.to].map(
    (end) => end && { store: end.store, prefix: convert(end.prefix) as typeof end.prefix },
  )
  return { ...store, from, to }
}

async function idsOf(tx: Transaction, kind: 'life' | 'family'): Promise<string[]> {
  if (!(await tx.describe()).some(({ name }) => name === MIRROR_IDS)) return []
  const entries = await (await tx.counters(MIRROR_IDS)).under<string>(kind).entries().toArray()
  return entries.map(([id]) => id)
}

export function identify(db: Database): Promise<Identity> {
  const find = async (tx: Transaction) => ({
    life: (await idsOf(tx, 'life')).at(0),
    families: await idsOf(tx, 'family'),
  })
  const create = async (tx: Transaction): Promise<Identity> => {
    const ids = await tx.counters(MIRROR_IDS)
    const { life, families } = await find(tx)
    if (life) return { life, families }
    const newId = randomUUID()
    await ids.add(['life', newId])
    return { life: newId, families }
  }
  // A view first, so that a read-only handle can mirror a database that has its id.
  return db.view(find).then(({ life, families }) => (life ? { life, families } : db.transaction(create)))
}

export function joinFamily(db: Database, family: string): Promise<void> {
  return db.transaction(async (tx) => (await tx.counters(MIRROR_IDS)).add(['family', family]))
}
