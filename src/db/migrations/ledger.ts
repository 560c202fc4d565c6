// The record of migrations: a store that users cannot name or see, with one record for each run of a step.
//
// Invariants: at most one run is unfinished, and its owner has the turn. A run's key is random, and is never put
// again once it is deleted. So a commit that finds the record knows that nobody has taken over.
import { hasCode } from '../../util/errors.js'
import type { Connection } from '../session/connection.js'
import { openStore } from '../store/open.js'
import { Store } from '../store/store.js'
import type { Entry } from '../store/types.js'
import type { Owner } from './owner.js'
import type { AppliedMigration } from './types.js'

/** `Store::is_internal` in the core hides the store of this name. */
const NAME = ''

export interface UnfinishedRun {
  name: string
  owner: Owner
  lease: number
}

export type Run = UnfinishedRun | AppliedMigration
export type Ledger = Store<Run, string>
export type Holder = Entry<UnfinishedRun, string>

export async function openLedger(connection: Connection, mustExist = false): Promise<Ledger> {
  return new Store(await openStore(connection, NAME, { codec: 'json', mustExist }))
}

export function isApplied(run: Run): run is AppliedMigration {
  return 'appliedAt' in run
}

export async function readLedger(ledger: Ledger): Promise<{ applied: AppliedMigration[]; holder?: Holder }> {
  const runs = (await ledger.records().toArray()).toSorted((a, b) => a.version - b.version)
  const applied = runs.map(({ value }) => value).filter(isApplied)
  const holder = runs.find((run): run is Holder => !isApplied(run.value))
  return holder ? { applied, holder } : { applied }
}

/** It writes nothing, even where nothing has ever been migrated. */
export async function appliedSteps(connection: Connection): Promise<AppliedMigration[]> {
  connection.check()
  try {
    return (await readLedger(await openLedger(connection, true))).applied
  } catch (error) {
    if (hasCode(error, 'STORE_NOT_FOUND')) return []
    throw error
  }
}
