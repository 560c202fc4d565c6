import { isTurnDue, nextTurn } from './event-loop.js'

/** Few enough that the built-in sort ends soon, even with a slow comparator. */
const RUN_ITEMS = 512
const ITEMS_PER_CLOCK_READ = 512

type Order<Item> = (a: Item, b: Item) => number

/** A stable merge sort that gives the event loop its turns. */
export async function sortInSlices<Item>(items: readonly Item[], order: Order<Item>): Promise<Item[]> {
  const sort = async (start: number, end: number): Promise<Item[]> => {
    if (end - start <= RUN_ITEMS) return items.slice(start, end).sort(order)
    const middle = (start + end) >>> 1
    const merge = new Merge(await sort(start, middle), await sort(middle, end), order)
    do if (isTurnDue()) await nextTurn()
    while (merge.advance())
    return merge.merged
  }
  return sort(0, items.length)
}

class Merge<Item> {
  readonly merged: Item[]
  #fromLeft = 0
  #fromRight = 0

  constructor(
    readonly left: Item[],
    readonly right: Item[],
    readonly order: Order<Item>,
  ) {
    this.merged = left.concat(right)
    if (order(right[0], left[left.length - 1]) >= 0) this.#fromLeft = left.length
  }

  /** Merges some more items, and says whether any are left. */
  advance(): boolean {
    const { left, right, merged, order } = this
    let [i, j] = [this.#fromLeft, this.#fromRight]
    // Once the left is used up, the rest of the right is in its place already.
    for (let steps = ITEMS_PER_CLOCK_READ; steps > 0 && i < left.length; steps--) {
      const at = i + j
      merged[at] = j < right.length && order(right[j], left[i]) < 0 ? right[j++] : left[i++]
    }
    this.#fromLeft = i
    this.#fromRight = j
    return i < left.length
  }
}
