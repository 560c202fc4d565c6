// Why a value cannot be stored, and where in it the trouble is.

import limits from '../../../limits.json'
import { CairnError, messageOf } from '../../util/errors.js'

const SHOWN_STEPS = 12
const SHOWN_NAME = 40

/** A field name, an array index, or text to show as it is. */
export type Step = string | number | { text: string }

/** Thrown inside a walk over a value. It gathers the path as it unwinds, so success pays nothing for it. */
export class Refusal {
  readonly #trail: { holder: object; step: Step }[] = []

  constructor(
    readonly problem: string,
    readonly code: 'INVALID_VALUE' | 'VALUE_TOO_LARGE' = 'INVALID_VALUE',
    readonly options?: { cause: unknown },
  ) {}

  static tooDeep(): Refusal {
    return new Refusal(`is nested more than ${limits.valueDepth} levels deep; flatten it`)
  }

  static tooLarge(): Refusal {
    const problem = `takes the encoding past the limit of ${limits.valueBytes} bytes; split it over several records`
    return new Refusal(problem, 'VALUE_TOO_LARGE')
  }

  /** Anything but a refusal came from the value's own code, such as a getter. */
  static from(thrown: unknown): Refusal {
    if (thrown instanceof Refusal) return thrown
    return new Refusal(`could not be read: ${messageOf(thrown)}`, 'INVALID_VALUE', { cause: thrown })
  }

  /** Notes that the trouble lies in `holder`, at `step`. */
  within(holder: object, step: Step): this {
    this.#trail.unshift({ holder, step })
    return this
  }

  toError(codec: string): CairnError {
    // A cycle shows up as too deep or too large; an object that is its own ancestor tells it apart.
    const holders = this.#trail.map(({ holder }) => holder)
    const repeat = holders.findIndex((holder, depth) => holders.indexOf(holder) < depth)
    if (repeat < 0) {
      return refuse(codec, `${this.#path(holders.length)} ${this.problem}`, this.options, this.code)
    }
    const ancestor = this.#path(holders.indexOf(holders[repeat]))
    return refuse(codec, `${this.#path(repeat)} is a cycle back to ${ancestor}; store a key in its place`)
  }

  #path(depth: number): string {
    const steps = this.#trail.slice(0, Math.min(depth, SHOWN_STEPS)).map(({ step }) => showStep(step))
    return `value${steps.join('')}${depth > SHOWN_STEPS ? '…' : ''}`
  }
}

function showStep(step: Step): string {
  if (typeof step === 'object') return step.text
  if (typeof step === 'number') return `[${step}]`
  const name = step.length > SHOWN_NAME ? `${step.slice(0, SHOWN_NAME)}…` : step
  return /^[a-z_$][\w$]*$/i.test(name) ? `.${name}` : `[${JSON.stringify(name)}]`
}

export function refuse(
  codec: string,
  problem: string,
  options?: { cause: unknown },
  code: Refusal['code'] = 'INVALID_VALUE',
): CairnError {
  return new CairnError(code, `the ${codec} codec cannot store this value: ${problem}`, options)
}

/** `undefined` is how a read says "missing", so no codec stores it. */
export function checkDefined(codec: string, value: unknown): void {
  if (value === undefined) throw refuse(codec, 'it is undefined; store null, or delete the key')
}

export function checkSize(codec: string, size: number): void {
  if (size <= limits.valueBytes) return
  const problem = `it takes at least ${size} bytes and the limit is ${limits.valueBytes}; split it over several records`
  throw refuse(codec, problem, undefined, 'VALUE_TOO_LARGE')
}

/** The type of a value, such as `number`, `null` or `Promise`. */
export function typeName(value: unknown): string {
  if (value === null) return 'null'
  return typeof value === 'object' ? Object.prototype.toString.call(value).slice(8, -1) : typeof value
}
