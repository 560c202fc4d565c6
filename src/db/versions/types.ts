/** How far `upgradeAll` has come. */
export interface UpgradeProgress {
  /** The records that are known to have the new shape, those of an earlier run included. */
  done: number
  /** The records in the store: an estimate until the last call. */
  total: number
}

/** Options of `upgradeAll`. */
export interface UpgradeOptions {
  /** Called after each batch is committed. */
  onProgress?: (progress: UpgradeProgress) => void
  /** Stops it with `ABORTED`. The next call goes on from there. */
  signal?: AbortSignal
}
