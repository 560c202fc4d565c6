// Chooses the index that a query reads.
//
// Invariant: the lookups give every record that passes the conditions, and give such a record once. They may
// give others too, since every condition is tested again on the rows.
import { compare, successor } from '../../encoding/key-order.js'
import { hasCode } from '../../util/errors.js'
import type { IndexPart } from '../../util/key-types.js'
import { encodeValue } from '../indexes/indexer.js'
import type { IndexDescription } from '../indexes/types.js'
import { type Condition, copyOf, type Extent, type Interval } from './condition.js'
import type { Step, Where } from './steps.js'
import type { PlannedLookup } from './types.js'

/** Lists on several parts of a compound index multiply. Past this many lookups a list is read as a range. */
const MAX_COMBINATIONS = 1024

export interface Access {
  readonly index: string
  /** Disjoint and ascending. */
  readonly lookups: PlannedLookup[]
  /** The fields by which the rows that pass come in ascending order, with ties in key order. */
  readonly sortedBy: readonly string[]
  /** The steps that every row of the lookups is sure to pass. */
  readonly settled: readonly Where[]
  /** Compared item by item; higher is better. */
  readonly merit: number[]
}

/** The conditions that may narrow the scan. After `limit` or `distinct`, dropping a row early changes the answer. */
export function narrowingSteps(steps: readonly Step[]): Where[] {
  const end = steps.findIndex(({ kind }) => kind === 'limit' || kind === 'distinct')
  return (end < 0 ? steps : steps.slice(0, end))
    .filter((step) => step.kind === 'where')
    .filter(({ condition }) => condition.extent !== undefined || condition.element !== undefined)
}

export function chooseAccess(
  indexes: readonly IndexDescription[],
  wheres: readonly Where[],
  sortPath: string | undefined,
): Access | undefined {
  let best: Access | undefined
  for (const index of indexes) {
    const access = accessThrough(index, wheres, sortPath)
    if (access && (!best || isBetter(access, best)) && access.lookups.every(isWithinKeyLimit)) best = access
  }
  return best
}

function isBetter(a: Access, b: Access): boolean {
  const at = a.merit.findIndex((item, i) => item !== b.merit[i])
  return at >= 0 && a.merit[at] > b.merit[at]
}

function accessThrough(
  { name, on, unique, multi, ready }: IndexDescription,
  wheres: readonly Where[],
  sortPath: string | undefined,
): Access | undefined {
  if (!ready || on === undefined) return undefined
  const conditionsOn = (path: string): Condition[] =>
    wheres.filter((where) => where.path === path).map((where) => where.condition)
  // A multi index serves comparisons too: only a lone value can pass one, and that has a single entry.
  const element = multi ? conditionsOn(on[0]).find((it) => it.element !== undefined)?.element : undefined
  const extents = element === undefined ? on.map((path) => intersect(conditionsOn(path))) : [[element]]
  // A record that lacks any part is not in the index, so each part needs a condition that it would fail.
  if (!extents.every((extent) => extent !== undefined)) return undefined

  const { lookups, pinned, isExact } = lookupsOf(extents)
  const isFixed = (extent: Extent): boolean => Array.isArray(extent) && extent.length === 1
  const sortedBy =
    element === undefined ? on.filter((_, at) => extents.every((it, i) => i === at || isFixed(it))) : []
  const isEquality = pinned === on.length
  return {
    index: name,
    lookups,
    sortedBy,
    // An index of one part files `['a']` under 'a' as well, so only a compound one can vouch for its rows.
    settled:
      isExact && on.length > 1 ? wheres.filter((it) => on.includes(it.path) && it.condition.extent) : [],
    merit: [
      lookups.length === 0,
      unique && isEquality,
      pinned,
      !isEquality && pinned > 0,
      sortPath !== undefined && sortedBy.includes(sortPath),
      isEquality ? 0 : conditionsOn(on[pinned]).length,
      -lookups.length,
      !multi,
    ].map(Number),
  }
}

/** The values that pass all of `conditions`, or `undefined` when none of them has an extent. */
function intersect(conditions: Condition[]): Extent | undefined {
  const bounded = conditions.filter(({ extent }) => extent !== undefined)
  if (bounded.length === 0) return undefined
  const extents = bounded.map(({ extent }) => extent!)
  const values = extents.find((extent) => Array.isArray(extent))
  if (values) return values.filter((value) => bounded.every(({ test }) => test(value)))
  let { low, high } = extents[0] as Interval
  for (const other of extents as Interval[]) {
    if (compare(other.low, low) > 0) low = other.low
    if (high === undefined || (other.high !== undefined && compare(other.high, high) < 0)) high = other.high
  }
  return high !== undefined && compare(low, high) >= 0 ? [] : { low, high }
}

/** Pins the leading parts to each of their values, and bounds the part after them. */
function lookupsOf(extents: Extent[]): { lookups: PlannedLookup[]; pinned: number; isExact: boolean } {
  if (extents.some((extent) => Array.isArray(extent) && extent.length === 0))
    return { lookups: [], pinned: extents.length, isExact: true }
  const valueOf = (parts: IndexPart[]): IndexPart | IndexPart[] =>
    extents.length === 1 ? copyOf(parts[0]) : parts.map(copyOf)
  let heads: IndexPart[][] = [[]]
  for (const [pinned, extent] of extents.entries()) {
    const isList = Array.isArray(extent)
    if (isList && (heads.length * extent.length <= MAX_COMBINATIONS || heads.length === 1)) {
      heads = heads.flatMap((head) => extent.map((value) => [...head, value]))
      continue
    }
    // Half-open, because `lte` would leave out the entries that have further parts.
    const { low, high } = isList ? { low: extent[0], high: successor(extent.at(-1)!) } : extent
    const lookups = heads.map((head): PlannedLookup => {
      const gte = valueOf([...head, low])
      if (high !== undefined) return { gte, lt: valueOf([...head, high]) }
      return head.length === 0 ? { gte } : { gte, prefix: head.map(copyOf) }
    })
    return { lookups, pinned, isExact: !isList && pinned === extents.length - 1 }
  }
  return { lookups: heads.map((head) => ({ eq: valueOf(head) })), pinned: extents.length, isExact: true }
}

function isWithinKeyLimit(lookup: PlannedLookup): boolean {
  try {
    for (const bound of Object.values(lookup)) encodeValue(bound)
    return true
  } catch (error) {
    if (hasCode(error, 'KEY_TOO_LARGE')) return false
    throw error
  }
}
