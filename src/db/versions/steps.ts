// A handle's `version`, `upgrade` and `downgrade` options: checks them, and takes a value from one shape to another.
import { types } from 'node:util'
import limits from '../../../limits.json'
import { AS_OPENED } from '../../util/as-opened.js'
import { messageOf } from '../../util/errors.js'
import * as is from '../../util/options.js'
import { checkArgument, invalidOption, type Rules } from '../../util/options.js'

type Step = (value: unknown) => unknown

export interface GivenVersions {
  version?: number | 'any'
  upgrade?: object
  downgrade?: object
}

export const storeVersionRule = is.rule(
  `a whole number from 1 to ${limits.storeVersion}`,
  (version) => is.positive.accepts(version) && (version as number) <= limits.storeVersion,
)

export const versionRules: Rules<GivenVersions> = {
  version: is.rule(
    `${storeVersionRule.wants}, or 'any'`,
    (version) => version === 'any' || version === AS_OPENED || storeVersionRule.accepts(version),
  ),
  upgrade: is.object,
  downgrade: is.object,
}

/** A step threw or gave no value. The caller knows the record, and makes a coded error of it. */
export class StepFailure extends Error {}

export class Steps {
  /** The handle takes records as they are stored. */
  readonly isAny: boolean
  /** The version of the handle's shape. With `isAny` it is the highest there is, which every store admits. */
  readonly version: number
  /** The oldest version that the handle can upgrade from. */
  readonly oldestRead: number
  /** The oldest version that it can downgrade to. */
  readonly oldestWritten: number
  readonly #up: Map<number, Step>
  readonly #down: Map<number, Step>

  constructor({ version = 1, upgrade, downgrade }: GivenVersions) {
    this.isAny = version === 'any'
    this.version = version === 'any' ? limits.storeVersion : version
    if (this.isAny && (upgrade || downgrade))
      throw invalidOption("version: 'any' converts nothing; leave out upgrade and downgrade")
    this.#up = stepsOf('upgrade', upgrade, this.version)
    this.#down = stepsOf('downgrade', downgrade, this.version)
    this.oldestRead = this.version - this.#up.size
    this.oldestWritten = this.version - this.#down.size
    if (this.oldestWritten < this.oldestRead)
      throw invalidOption(`downgrade has a step ${this.oldestRead} and upgrade has none; add it there too`)
  }

  /** Gives the handle's shape. The steps may change `value`. */
  upgrade(value: unknown, from: number): unknown {
    for (let to = from + 1; to <= this.version; to++) value = run('upgrade', to, this.#up.get(to), value)
    return value
  }

  /** Takes the handle's shape. The steps may change `value`. */
  downgrade(value: unknown, to: number): unknown {
    for (let from = this.version; from > to; from--)
      value = run('downgrade', from, this.#down.get(from), value)
    return value
  }
}

function stepsOf(option: string, given: object | undefined, version: number): Map<number, Step> {
  const steps = new Map<number, Step>()
  for (const [name, step] of Object.entries(given ?? {})) {
    if (step === undefined) continue
    if (!/^[1-9]\d*$/.test(name) || Number(name) < 2 || Number(name) > version) {
      throw invalidOption(
        `${option} has a step ${is.show(name)}, and version is ${version}; name each step by the newer of its two versions, from 2 up to version`,
      )
    }
    checkArgument(`step ${name} of ${option}`, step, is.callable)
    steps.set(Number(name), (step as Step).bind(given))
  }
  for (let step = version; step > version - steps.size; step--)
    if (!steps.has(step)) throw invalidOption(`${option} lacks step ${step}; only the oldest may be left out`)
  return steps
}

function run(option: string, number: number, step: Step | undefined, value: unknown): unknown {
  if (!step) throw new StepFailure(`${option} has no step ${number}`)
  let result: unknown
  try {
    result = step(value)
  } catch (cause) {
    throw new StepFailure(`step ${number} of ${option} threw: ${messageOf(cause)}`, { cause })
  }
  if (result === undefined) throw new StepFailure(`step ${number} of ${option} returned nothing`)
  if (!types.isPromise(result)) return result
  result.catch(() => {})
  throw new StepFailure(`step ${number} of ${option} returned a promise, and must be synchronous`)
}
