/** What one of our columns should reach on one line of the table. */
export interface Target {
  row: string
  /** By default the row's first. */
  metric?: string
  /** By default `cairnkv`. */
  store?: string
  /** The lowest ratio that meets the target. */
  least: number
  /** By default the peer that the column's ratio is taken against. */
  peer?: string
}

const MANY_RECORDS = 10_000_000

export function targetsFor(records: number): Target[] {
  const loads: Target[] =
    records < MANY_RECORDS
      ? [{ row: 'load', least: 2.5 }]
      : [
          { row: 'load', least: 1 },
          { row: 'load', store: 'cairnkv-lsm', least: 1.5 },
        ]
  return [
    ...loads,
    { row: 'get-fresh', least: 1.25 },
    { row: 'get-warm', least: 2 },
    { row: 'zipf', least: 1.75 },
    { row: 'zipf-cached', least: 1.5, peer: 'lmdb' },
    { row: 'cache-cost', metric: 'gets', least: 0.9 },
    { row: 'cache-cost', metric: 'scans', least: 0.9 },
    { row: 'scan', least: 2 },
    { row: 'range', least: 1.5 },
    { row: 'put', least: 1.25 },
    { row: 'puts', least: 2.5 },
    { row: 'transfers', least: 3.5 },
    { row: 'same-load', metric: 'p99', least: 1 },
    { row: 'same-load', metric: 'delay', least: 1 },
    { row: 'memory', least: 1, peer: 'better-sqlite3' },
    { row: 'size-small', least: 1, peer: 'classic-level' },
    { row: 'values-100k', metric: 'puts', least: 0.9 },
    // At most 0.8 of its size.
    { row: 'json', metric: 'compressedSize', least: 1.25, peer: 'classic-level' },
    { row: 'json', metric: 'compressedGets', least: 0.7 },
  ]
}
