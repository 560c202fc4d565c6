// Checks the steps that `db.migrate` is given, and puts them in order.
import * as is from '../../util/options.js'
import { checkArgument, invalidOption, show } from '../../util/options.js'
import type { MigrationStep } from './types.js'

export interface Step {
  name: string
  run: MigrationStep
}

/** A `Map` or a promise has no fields, and would pass for no steps at all. */
const stepsRule = is.rule(
  'an object with a function for each step',
  (steps) => is.isObject(steps) && !(Symbol.iterator in steps) && !(steps instanceof Promise),
)

export function readSteps(given: unknown): Step[] {
  checkArgument('the first argument of migrate', given, stepsRule)
  const steps = Object.entries(given as Record<string, MigrationStep>).map(([name, run]) => {
    checkArgument("a migration step's name", name, is.name)
    checkArgument(`the migration step ${show(name)}`, run, is.callable)
    return { name, run }
  })
  // JavaScript lists an object's integer keys first, whatever order they were written in.
  if (steps.every(({ name }) => /^\d+$/.test(name)))
    return steps.toSorted((a, b) => Number(BigInt(a.name) - BigInt(b.name)))
  const moved = steps.find(({ name }) => /^(0|[1-9]\d*)$/.test(name) && Number(name) < 2 ** 32 - 1)
  if (!moved) return steps
  throw invalidOption(
    `JavaScript moves the step ${show(moved.name)} before those whose names are not numbers, so their order is lost; ` +
      'name all steps by numbers alone, or none',
  )
}
