/**
 * One step of `db.migrate`. It must be safe to run again from any point. Its `signal` aborts when the
 * caller's does, when the step is found to have lost its turn, and when the database closes.
 */
export type MigrationStep = (context: { signal: AbortSignal }) => unknown

/** Options of `db.migrate`. */
export interface MigrateOptions {
  /**
   * For how many milliseconds this caller may give no sign of life before a waiting one takes over.
   * By default 10,000. Raise it for a step that blocks the event loop for longer.
   */
  lease?: number
  /** Ends a wait with `ABORTED`, and starts no further step. A running step is told through its own `signal`. */
  signal?: AbortSignal
}

/** A step that `db.migrate` has applied. */
export interface AppliedMigration {
  /** As it was given to `migrate`. */
  name: string
  /** When it finished, in milliseconds since the Unix epoch, by the clock of the machine that ran it. */
  appliedAt: number
}
