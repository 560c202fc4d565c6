/** How often values fell at or below each bound, and above the one before. */
export interface Histogram {
  /** The upper end of each bucket, ascending. */
  bounds: number[]
  /** One for each bound, and a last for the values above them all. */
  counts: number[]
  /** The total of the values, which over `count` is their mean. */
  sum: number
  /** How many values there were, in all buckets. */
  count: number
}

/** What `db.stats()` gives. Counts of events start when this process opens the database. */
export interface Stats {
  /** As the `engine` option of `open` names it. */
  engine: string
  /** Whether other processes may write too: with `multiProcess`, and on PostgreSQL. */
  multiProcess: boolean
  /** The number of the last commit. */
  sequence: number
  /** The bytes that the database's files take. */
  sizeOnDisk: number
  /** The bytes of writes that wait for the disk. */
  pendingBytes: number
  /** Writes and transactions that were committed. */
  commits: number
  /** The groups that they were committed in; each group shares one sync. */
  groups: number
  /** Transactions that were begun, each run counted. Queries, cursors and `verify` count as views. */
  transactions: { updates: number; views: number }
  /** Seconds from when a commit was accepted to its answer. */
  commitLatency: Histogram
  /** Commits in a group. */
  groupSize: Histogram
  /** Runs of transactions that lost to another write. */
  conflicts: number
  /** Expired records that were removed. */
  expired: number
  /** The cache of records in the Rust core. */
  cache: { hits: number; misses: number; entries: number; bytes: number; maxBytes: number }
  /** Scans and transactions that hold a snapshot, and with it space that cannot be reused. */
  snapshots: { open: number; oldestAgeMs: number }
  /** Everything that has a name, with its live records. A compressed store also gives its trained dictionaries. */
  stores: { name: string; records: number; compression?: { dictionaries: number; dictionaryBytes: number } }[]
  /** For how long changes are logged, if they are. */
  changeLog?: { keepMs: number }
}

/** What `db.verify()` found. */
export interface Verification {
  /** Whether there are no problems. */
  ok: boolean
  /** The live records that were checked. */
  records: number
  /** The first hundred faults, each in a sentence. */
  problems: string[]
}

/** The bytes on disk around `db.compact()`. */
export interface Compaction {
  /** The size when the work began. */
  before: number
  /** The size when it ended. */
  after: number
}
