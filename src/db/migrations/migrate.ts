// Runs each named step once, in order, whatever the number of callers.
import { CairnError, checkSignal } from '../../util/errors.js'
import * as is from '../../util/options.js'
import { checkOptions, invalidOption, type Rules } from '../../util/options.js'
import type { Connection } from '../session/connection.js'
import { currentFence } from '../session/fence.js'
import { appliedSteps, openLedger } from './ledger.js'
import { readSteps } from './steps.js'
import { Turn } from './turn.js'
import type { MigrateOptions } from './types.js'
import { awaitTurn, dueOf } from './wait.js'

const DEFAULT_LEASE_MS = 10_000

const migrateRules: Rules<MigrateOptions> = { lease: is.duration, signal: is.signal }

export async function migrate(
  connection: Connection,
  given: unknown,
  options: MigrateOptions | undefined,
): Promise<string[]> {
  connection.check()
  const steps = readSteps(given)
  checkOptions('migrate', options, migrateRules)
  const { lease = DEFAULT_LEASE_MS, signal } = options ?? {}
  if (currentFence(connection))
    throw invalidOption(
      'migrate was called from a step, and would wait for it; pass all the steps to one call',
    )
  checkSignal(signal)

  const due = dueOf(steps, await appliedSteps(connection))
  if (due.length === 0) return []
  if (connection.readOnly) {
    const problem = `the migration step ${JSON.stringify(due[0].name)} has not been applied`
    throw new CairnError(
      'READ_ONLY',
      `${problem}, and this handle is read-only; migrate on one that can write`,
    )
  }

  const ledger = await openLedger(connection)
  const applied: string[] = []
  let claim = await awaitTurn(connection, ledger, due, lease, signal)
  while (claim) {
    applied.push(claim.run.name)
    claim = await new Turn(ledger, claim, signal).apply()
  }
  return applied
}
