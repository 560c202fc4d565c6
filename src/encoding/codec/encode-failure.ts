// Why a value cannot be stored, and the path to the part that is at fault.

import limits from '../../../limits.json'
import { CairnError, messageOf } from '../../util/errors.js'

const SHOWN_SEGMENTS = 12
const SHOWN_NAME = 40

/** A field name, an array index, or text to show as it is. */
export type PathSegment = string | number | { text: string }

/** Thrown inside a walk over a value. It gathers the path as it unwinds, so success pays nothing for it. */
export class EncodeFailure {
  readonly #ancestors: { holder: object; segment: PathSegment }[] = []

  constructor(
    readonly problem: string,
    readonly code: 'INVALID_VALUE' | 'VALUE_TOO_LARGE' = 'INVALID_VALUE',
    readonly options?: { cause: unknown },
  ) {}

  static tooDeep(): EncodeFailure {
    return new EncodeFailure(`is nested more than ${limits.valueDepth} levels deep; flatten it`)
  }

  static tooLarge(): EncodeFailure {
    const problem = `takes the encoding past the limit of ${limits.valueBytes} bytes; split it over several records`
    return new EncodeFailure(problem, 'VALUE_TOO_LARGE')
  }

  /** Wraps any other error, which came from the value's own code, such as a getter. */
  static from(thrown: unknown): EncodeFailure {
    if (thrown instanceof EncodeFailure) return thrown
    return new EncodeFailure(`could not be read: ${messageOf(thrown)}`, 'INVALID_VALUE', { cause: thrown })
  }

  /** Notes that the failure is inside `holder`, at `segment`. */
  within(holder: object, segment: PathSegment): this {
    this.#ancestors.unshift({ holder, segment })
    return this
  }

  toError(codec: string): CairnError {
    // A cycle shows up as too deep or too large; an object that is its own ancestor tells it apart.
    const holders = this.#ancestors.map(({ holder }) => holder)
    const repeat = holders.findIndex((holder, depth) => holders.indexOf(holder) < depth)
    if (repeat < 0) {
      return encodeError(codec, `${this.#path(holders.length)} ${this.problem}`, this.options, this.code)
    }
    const ancestor = this.#path(holders.indexOf(holders[repeat]))
    return encodeError(
      codec,
      `${this.#path(repeat)} is a cycle back to ${ancestor}; store a key in its place`,
    )
  }

  #path(depth: number): string {
    const segments = this.#ancestors
      .slice(0, Math.min(depth, SHOWN_SEGMENTS))
      .map(({ segment }) => showSegment(segment))
    return `value${segments.join('')}${depth > SHOWN_SEGMENTS ? '…' : ''}`
  }
}

function showSegment(segment: PathSegment): string {
  if (typeof segment === 'object') return segment.text
  if (typeof segment === 'number') return `[${segment}]`
  const name = segment.length > SHOWN_NAME ? `${segment.slice(0, SHOWN_NAME)}…` : segment
  return /^[a-z_$][\w$]*$/i.test(name) ? `.${name}` : `[${JSON.stringify(name)}]`
}

export function encodeError(
  codec: string,
  problem: string,
  options?: { cause: unknown },
  code: EncodeFailure['code'] = 'INVALID_VALUE',
): CairnError {
  return new CairnError(code, `the ${codec} codec cannot store this value: ${problem}`, options)
}

/** `undefined` is how a read says "missing", so no codec stores it. */
export function checkDefined(codec: string, value: unknown): void {
  if (value === undefined) throw encodeError(codec, 'it is undefined; store null, or delete the key')
}

export function checkSize(codec: string, size: number): void {
  if (size <= limits.valueBytes) return
  const problem = `it takes at least ${size} bytes and the limit is ${limits.valueBytes}; split it over several records`
  throw encodeError(codec, problem, undefined, 'VALUE_TOO_LARGE')
}

/** The type of a value, such as `number`, `null` or `Promise`. */
export function typeName(value: unknown): string {
  if (value === null) return 'null'
  return typeof value === 'object' ? Object.prototype.toString.call(value).slice(8, -1) : typeof value
}
