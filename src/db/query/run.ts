// Runs a plan as a chain of generators, each of which asks for a row only when it needs one.
import type { Key } from '../../encoding/key/index.js'
import { about } from '../../util/errors.js'
import { Index } from '../indexes/lookup.js'
import { planScan, Shape } from '../scan/plan.js'
import { Scan } from '../scan/scan.js'
import { declaredName } from '../store/description.js'
import { isPromise } from '../store/schema.js'
import type { Scope } from '../store/scope.js'
import { digestOf } from './digest.js'
import { changesNothing, type Plan, rowsWanted } from './plan.js'
import { sorted } from './sort.js'
import type { Row, RowFunction, Step } from './steps.js'

export function rowsOf(scope: Scope, plan: Plan): AsyncIterable<Row> {
  return applySteps(scan(scope, plan), scope, plan)
}

export async function countOf(scope: Scope, whole: Plan): Promise<number> {
  const plan = withoutIdleSorts(whole)
  const { access, steps } = plan

  if (steps.every((step) => step.kind === 'limit' || changesNothing(plan, step))) {
    const wanted = rowsWanted(plan, 0)
    if (!access) return Math.min(wanted, await scope.count(undefined))
    let total = 0
    for (const lookup of access.lookups) {
      if (total >= wanted) break
      total += await new Index(scope, declaredName(access.index), access.index).count(lookup)
    }
    return Math.min(wanted, total)
  }

  const needsValues = steps.some(({ kind }) => kind !== 'whereRelated' && kind !== 'limit')
  const rows = needsValues ? scan(scope, plan) : withoutValues(scope, rowsWanted(plan, 0))
  let total = 0
  for await (const _ of applySteps(rows, scope, plan)) total++
  return total
}

/** Order changes a count only where `limit` or `distinct` picks the rows that a further step then judges. */
function withoutIdleSorts(plan: Plan): Plan {
  const lastJudge = plan.steps.findLastIndex(({ kind }) => kind !== 'sort' && kind !== 'limit')
  const lastPick = plan.steps.findLastIndex(
    ({ kind }, at) => at < lastJudge && (kind === 'limit' || kind === 'distinct'),
  )
  return { ...plan, steps: plan.steps.filter(({ kind }, at) => kind !== 'sort' || at < lastPick) }
}

function scan(scope: Scope, plan: Plan): AsyncIterable<Row> {
  const { access } = plan
  const limit = rowsWanted(plan, 0)
  if (!access) return new Scan<Row>(planScan(scope, 'entries', Shape.Pair, { limit }))
  const index = new Index(scope, declaredName(access.index), access.index)
  if (access.lookups.length === 1) return index.entries({ ...access.lookups[0], limit })
  return (async function* () {
    for (const lookup of access.lookups) yield* index.entries({ ...lookup, limit })
  })()
}

async function* withoutValues(scope: Scope, limit: number): AsyncGenerator<Row> {
  for await (const key of new Scan<Key>(planScan(scope, 'keys', Shape.Key, { limit }))) yield [key, undefined]
}

function applySteps(rows: AsyncIterable<Row>, scope: Scope, plan: Plan): AsyncIterable<Row> {
  const firstSort = plan.steps.findIndex(({ kind }) => kind === 'sort')
  for (const [at, step] of plan.steps.entries()) {
    if (step.kind === 'limit') rows = limited(rows, step.count)
    else if (step.kind !== 'sort') rows = filtered(rows, testOf(step, scope))
    else if (step !== plan.presorted) {
      // A scan of the store is in key order already, and a later sort keeps the order of the one before.
      rows = sorted(rows, step, rowsWanted(plan, at + 1), at === firstSort && plan.access !== undefined)
    }
  }
  return rows
}

function testOf(step: Exclude<Step, { kind: 'limit' | 'sort' }>, scope: Scope): RowFunction {
  switch (step.kind) {
    case 'where':
      return (value) => step.condition.test(step.read(value))
    case 'filter':
      return step.accepts
    case 'whereRelated': {
      const { accepts } = step
      const relation = step.relation.in(scope.session.transaction!)
      return async (_, key) => {
        for (const [targetKey, target] of await relation.targetRecords(key)) {
          if (await accepts(target, targetKey)) return true
        }
        return false
      }
    }
    case 'distinct': {
      const { identify } = step
      const seen = new Digests()
      const isNew = (identity: unknown, key: Key): boolean => {
        try {
          return seen.add(digestOf(identity))
        } catch (error) {
          throw about(error, scope.details(key))
        }
      }
      return (value, key) => {
        const identity = identify(value, key)
        return isPromise(identity) ? identity.then((late) => isNew(late, key)) : isNew(identity, key)
      }
    }
  }
}

/** A set that can outgrow the 2²⁴ items of a `Set`. */
class Digests {
  readonly #sets = [new Set<string>()]

  /** Whether `digest` is new. */
  add(digest: string): boolean {
    if (this.#sets.some((set) => set.has(digest))) return false
    if (this.#sets[0].add(digest).size === 2 ** 23) this.#sets.unshift(new Set())
    return true
  }
}

async function* filtered(rows: AsyncIterable<Row>, accepts: RowFunction): AsyncGenerator<Row> {
  for await (const row of rows) {
    const verdict = accepts(row[1], row[0])
    if (isPromise(verdict) ? await verdict : verdict) yield row
  }
}

async function* limited(rows: AsyncIterable<Row>, count: number): AsyncGenerator<Row> {
  if (count === 0) return
  for await (const row of rows) {
    yield row
    if (--count === 0) return
  }
}
