/** How a query would run. */
export interface QueryPlan {
  /** The index that is read, or `undefined` when the store itself is scanned. */
  index: string | undefined
}
