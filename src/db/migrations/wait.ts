// Waits for the turn to run steps, and takes it from a holder that has died or stalled.
import { randomUUID } from 'node:crypto'
import { performance } from 'node:perf_hooks'
import { checkSignal } from '../../util/errors.js'
import { sleep } from '../../util/event-loop.js'
import { interruptible } from '../../util/interruptible.js'
import type { Connection } from '../session/connection.js'
import { type Holder, isApplied, type Ledger, readLedger, type UnfinishedRun } from './ledger.js'
import { goneTest, ownerOf } from './owner.js'
import type { Step } from './steps.js'
import type { AppliedMigration } from './types.js'

const FIRST_PAUSE_MS = 10
const LONGEST_PAUSE_MS = 250
/** How far takeovers can raise a lease. */
const LONGEST_RAISED_LEASE_MS = 300_000

// Fake timers leave this alone.
const now = performance.now.bind(performance)

export interface Claim {
  key: string
  run: UnfinishedRun
  /** Only the holder of the turn applies steps, so these stay due for as long as it keeps the turn. */
  due: Step[]
}

export function dueOf(steps: Step[], applied: AppliedMigration[]): Step[] {
  const names = new Set(applied.map(({ name }) => name))
  return steps.filter(({ name }) => !names.has(name))
}

/** Gives nothing once others have applied all of `steps`. */
export async function awaitTurn(
  connection: Connection,
  ledger: Ledger,
  steps: Step[],
  lease: number,
  signal: AbortSignal | undefined,
): Promise<Claim | undefined> {
  let stale: (Holder & { isSilent: boolean }) | undefined
  for (;;) {
    const found = await ledger.database.transaction<Claim | Holder | undefined>(async (tx) => {
      const { applied, holder } = await readLedger(ledger.in(tx))
      const due = dueOf(steps, applied)
      if (due.length === 0) return undefined
      if (holder && holder.version !== stale?.version) return holder
      if (holder) await ledger.in(tx).delete(holder.key)
      // The step may block the event loop, and callers would then take it from each other for ever.
      const raised = holder && stale?.isSilent ? Math.min(2 * holder.value.lease, LONGEST_RAISED_LEASE_MS) : 0
      const run = { name: due[0].name, owner: ownerOf(connection), lease: Math.max(lease, raised) }
      const key = randomUUID()
      await ledger.in(tx).put(key, run)
      return { key, run, due }
    }, signal && { signal })
    if (!found || 'due' in found) return found
    stale = await outlast(connection, ledger, found, signal)
  }
}

/**
 * Waits until the run ends, or else gives it as it was when its owner was given up on. A sign of life is a new
 * version of the record, and silence is timed here, so no two clocks are ever compared.
 */
async function outlast(
  connection: Connection,
  ledger: Ledger,
  first: Holder,
  signal: AbortSignal | undefined,
): Promise<(Holder & { isSilent: boolean }) | undefined> {
  const isGone = await goneTest(connection, first.value.owner)
  let [holder, silence] = [first, 0]
  for (let pause = FIRST_PAUSE_MS; ; pause = Math.min(2 * pause, LONGEST_PAUSE_MS)) {
    checkSignal(signal)
    if (isGone()) return { ...holder, isSilent: false }
    if (silence >= holder.value.lease) return { ...holder, isSilent: true }
    const before = now()
    await interruptible(sleep(pause), { signal })
    const latest = await ledger.getEntry(holder.key)
    if (!latest || isApplied(latest.value)) return undefined
    // Whatever held this caller up may have held the owner up too, so a long gap counts for little.
    silence = latest.version === holder.version ? silence + Math.min(now() - before, 2 * LONGEST_PAUSE_MS) : 0
    holder = latest as Holder
  }
}
