import type { Database, OpenOptions } from '../../../dist/index.js'

/** Fills a database with `n` records. It runs in another process, so its memory is not the operation's. */
export interface Fixture {
  name: string
  fill(db: Database, n: number): Promise<void>
}

export interface Trial {
  db: Database
  n: number
  /** A path where nothing is yet, for other files. */
  scratch: string
  /** Called once, around the part that is measured. */
  measure<Result>(work: () => Promise<Result>): Promise<Result>
}

export interface Operation {
  /** Says what N counts. */
  label: string
  /** The default N. */
  n: number
  /** Whether CPU time should grow with N, or stay as it is. */
  cost: 'linear' | 'constant'
  options?: OpenOptions
  fixture?: Fixture
  /** Leaves the event loop unwatched, where the watch would be the only work or the caller holds the loop. */
  ignoresLoop?: boolean
  /** Throws on a wrong answer. What it gives is printed as a note. */
  run(trial: Trial): Promise<string | void>
}
