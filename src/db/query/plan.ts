// Decides what a query scans, and how much each of its steps has to hold.
import { hasCustomCodec } from '../../encoding/codec/index.js'
import type { StoredIndex, StoredStore } from '../../native/catalog-entry.js'
import { needsAllFields } from '../indexes/declared.js'
import { declaredName } from '../store/description.js'
import type { Scope } from '../store/scope.js'
import type { Table } from '../store/table.js'
import { type Access, chooseAccess, narrowingSteps } from './access.js'
import { rowsHeldFor } from './sort.js'
import type { Step } from './steps.js'
import type { PlannedStep, QueryPlan } from './types.js'

export interface Plan {
  /** Left out when the store itself is scanned. */
  readonly access: Access | undefined
  readonly steps: readonly Step[]
  /** The first sort, if the scan gives its order already. */
  readonly presorted: Step | undefined
}

export async function planOf({ table, session }: Scope, steps: readonly Step[]): Promise<Plan> {
  const wheres = narrowingSteps(steps)
  const sort = steps.find((step) => step.kind === 'sort')
  const path = sort?.ascendingPath
  const access =
    wheres.length === 0
      ? undefined
      : chooseAccess(queryableIndexes(table, await table.refresh(session)), wheres, path)
  const isPresorted = path !== undefined && access?.sortedBy.includes(path)
  // Rows that a later `where` drops may be out of order, but only the order of those that pass shows.
  return { access, steps, presorted: isPresorted ? sort : undefined }
}

/** The indexes through which `table` is sure to find every record in which a query would find their fields. */
function queryableIndexes({ indexer }: Table, store: StoredStore): StoredIndex[] {
  return store.indexes.filter(
    (index) =>
      !index.foreign &&
      (!index.name.startsWith('$') ||
        indexer.versions.choose(store.indexes, declaredName(index)) === index) &&
      (index.allFields || !needsAllFields(index.on, hasCustomCodec(store))) &&
      indexer.extractorOf(index) !== undefined,
  )
}

/** Whether `step` gives exactly the rows that it is given, in their order. */
export function changesNothing({ access, presorted }: Plan, step: Step): boolean {
  return (
    step === presorted || (step.kind === 'where' && access !== undefined && access.settled.includes(step))
  )
}

/** How many rows the steps from `start` on can use at most. */
export function rowsWanted(plan: Plan, start: number): number {
  let wanted = Infinity
  for (const step of plan.steps.slice(start)) {
    if (step.kind === 'limit') wanted = Math.min(wanted, step.count)
    else if (!changesNothing(plan, step)) break
  }
  return wanted
}

export function describePlan(plan: Plan): QueryPlan {
  const scanLimit = rowsWanted(plan, 0)
  return {
    index: plan.access && declaredName(plan.access.index),
    lookups: plan.access?.lookups ?? [],
    scanLimit: scanLimit === Infinity ? undefined : scanLimit,
    steps: plan.steps.map((step, at): PlannedStep => {
      if (step.kind === 'distinct') return { step: step.text, holds: 'digests' }
      if (step.kind !== 'sort' || step === plan.presorted) return { step: step.text, holds: 'nothing' }
      const atMost = rowsHeldFor(rowsWanted(plan, at + 1))
      return { step: step.text, holds: 'rows', ...(atMost < Infinity && { atMost }) }
    }),
  }
}
