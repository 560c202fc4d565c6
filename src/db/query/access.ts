// Chooses the index that a query reads.
//
// Invariant: the lookups give every record that passes the conditions, and give such a record once. They may
// give others too, since every condition is tested again on the rows.
import { compare, successor } from '../../encoding/key-order.js'
import type { StoredIndex } from '../../native/catalog-entry.js'
import { hasCode } from '../../util/errors.js'
import type { IndexPart } from '../../util/key-types.js'
import { foldCase } from '../indexes/fold.js'
import { encodeValue } from '../indexes/values.js'
import { type Condition, copyOf, type Extent, type Interval } from './condition.js'
import type { Step, Where } from './steps.js'
import type { PlannedLookup } from './types.js'

/** Lists on several parts of a compound index multiply. Past this many lookups a list is read as a range. */
const MAX_COMBINATIONS = 1024

export interface Access {
  readonly index: StoredIndex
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
  indexes: readonly StoredIndex[],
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
  index: StoredIndex,
  wheres: readonly Where[],
  sortPath: string | undefined,
): Access | undefined {
  const { on, unique, multi, multiPart, fold, buildFrom } = index
  if (buildFrom || on === undefined) return undefined
  const conditionsOn = (path: string): Condition[] =>
    wheres.filter((where) => where.path === path).map((where) => where.condition)
  // A multi index serves comparisons too: only a lone value can pass one, and that has a single entry.
  const elementIn = (path: string): IndexPart | undefined =>
    conditionsOn(path).find((it) => it.element !== undefined)?.element
  const listPath = on.find((path) => multi && (multiPart ?? path) === path && elementIn(path) !== undefined)
  const plain = on.map((path) => (path === listPath ? [elementIn(path)!] : intersect(conditionsOn(path))))
  // A record that lacks any part is not in the index, so each part needs a condition that it would fail.
  if (!plain.every((extent) => extent !== undefined)) return undefined
  const extents = fold ? plain.map(folded) : plain
  if (!extents.every((extent) => extent !== undefined)) return undefined

  const { lookups, pinned, isExact } = lookupsOf(extents)
  // Where a long list of strings is read as a range, its upper bound would be folded once more.
  if (fold && pinned < on.length && hasStrings(extents[pinned])) return undefined
  // A record has an entry for each of its elements, and only a lookup that pins the element meets it once.
  if (listPath !== undefined && on.indexOf(listPath) >= pinned) return undefined
  const isFixed = (extent: Extent): boolean => Array.isArray(extent) && extent.length === 1
  const isInOrder = (at: number): boolean =>
    on[at] !== listPath && (!fold || isFixed(plain[at]) || !hasStrings(plain[at]))
  const sortedBy = on.filter((_, at) => isInOrder(at) && extents.every((it, i) => i === at || isFixed(it)))
  const isEquality = pinned === on.length
  return {
    index,
    lookups,
    sortedBy,
    // An index of one part files `['a']` under 'a' as well, so only a compound one can vouch for its rows.
    settled:
      isExact && on.length > 1 && !multi && !fold
        ? wheres.filter((it) => on.includes(it.path) && it.condition.extent)
        : [],
    merit: [
      lookups.length === 0,
      unique && isEquality,
      pinned,
      !isEquality && pinned > 0,
      sortPath !== undefined && sortedBy.includes(sortPath),
      isEquality ? 0 : conditionsOn(on[pinned]).length,
      -lookups.length,
      !multi,
      !fold,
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

/** What `extent` becomes in an index that folds case. A range of strings does not stay a range there. */
function folded(extent: Extent): Extent | undefined {
  if (!Array.isArray(extent)) return hasStrings(extent) ? undefined : extent
  const values = extent.map(foldCase).sort(compare)
  return values.filter((value, at) => at === 0 || compare(values[at - 1], value) !== 0)
}

/** An interval holds values of one type. */
function hasStrings(extent: Extent): boolean {
  return (Array.isArray(extent) ? extent : [extent.low]).some((value) => typeof value === 'string')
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
