import { compareValues, isComparable } from '../../encoding/key-order.js'
import { isTurnDue, nextTurn } from '../../util/event-loop.js'
import type { IndexValue } from '../../util/key-types.js'
import { invalidOption, show } from '../../util/options.js'
import { sortInSlices } from '../../util/sort.js'
import type { Row, Sort } from './steps.js'

/** Rows with no value to sort by come last in both directions. */
export function byField(path: string, read: (value: unknown) => unknown, sign: 1 | -1): Sort {
  return {
    kind: 'sort',
    ascendingPath: sign === 1 ? path : undefined,
    read(value) {
      const field = read(value)
      const hasOrder = Array.isArray(field)
        ? field.length > 0 && field.findIndex((part) => !isComparable(part)) < 0
        : isComparable(field)
      return hasOrder ? field : undefined
    },
    compare(a, b) {
      if (a === undefined || b === undefined) return Number(a === undefined) - Number(b === undefined)
      return sign * compareValues(a as IndexValue, b as IndexValue)
    },
  }
}

export function byComparator(comparator: (a: unknown, b: unknown) => unknown, sign: 1 | -1): Sort {
  return {
    kind: 'sort',
    ascendingPath: undefined,
    read: (value) => value,
    compare(a, b) {
      const order = comparator(a, b)
      if (typeof order === 'number') return sign * order || 0
      throw invalidOption(`the comparator of sort gave ${show(order)}; it must give a number, at once`)
    },
  }
}

/** Sorting only when twice the wanted rows have gathered keeps the cost of a row logarithmic. */
export function rowsHeldFor(wanted: number): number {
  return 2 * wanted
}

interface Item {
  readonly row: Row
  readonly by: unknown
}

/** The first `wanted` rows in order. Ties go by key if `tiesByKey`, and otherwise stay as they came. */
export async function* sorted(
  rows: AsyncIterable<Row>,
  sort: Sort,
  wanted: number,
  tiesByKey: boolean,
): AsyncGenerator<Row> {
  const order = (a: Item, b: Item): number =>
    sort.compare(a.by, b.by) || (tiesByKey ? compareValues(a.row[0], b.row[0]) : 0)
  let items: Item[] = []
  /** Once `wanted` rows are known to come no later than this one, a row must come before it to matter. */
  let cutoff: Item | undefined
  for await (const row of rows) {
    const item = { row, by: sort.read(row[1]) }
    if (cutoff && order(item, cutoff) >= 0) continue
    if (items.push(item) < rowsHeldFor(wanted)) continue
    items = (await sortInSlices(items, order)).slice(0, wanted)
    cutoff = items.at(-1)
  }
  // Backwards, so that each row is let go as it is given.
  items = (await sortInSlices(items, order)).slice(0, wanted).reverse()
  for (let item = items.pop(); item; item = items.pop()) {
    yield item.row
    if (isTurnDue()) await nextTurn()
  }
}
