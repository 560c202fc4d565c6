// Checks what callers pass as options, so that a slip is an error and never silently the default.
import { inspect } from 'node:util'
import limits from '../../limits.json'
import { CairnError } from './errors.js'

/** What a value must be, in words, and the test for it. */
export interface Rule {
  readonly wants: string
  accepts(value: unknown): boolean
}

export type Rules<Options> = { readonly [Name in keyof Options]-?: Rule }

export function rule(wants: string, accepts: (value: unknown) => boolean): Rule {
  return { wants, accepts }
}

export function oneOf(...choices: readonly string[]): Rule {
  return rule(choices.map((choice) => `'${choice}'`).join(' or '), (value) =>
    choices.includes(value as string),
  )
}

export function orNull(other: Rule): Rule {
  return rule(`${other.wants}, or null`, (value) => value === null || other.accepts(value))
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

export const anything = rule('anything', () => true)
export const boolean = rule('true or false', (value) => typeof value === 'boolean')
export const object = rule('an object', isObject)
export const callable = rule('a function', (value) => typeof value === 'function')
export const whole = rule(
  'a whole number from 0 up',
  (value) => Number.isSafeInteger(value) && (value as number) >= 0,
)
export const positive = rule('a whole number from 1 up', (value) => whole.accepts(value) && value !== 0)
export const limit = rule(whole.wants, (value) => value === Infinity || whole.accepts(value))
export const duration = rule(
  'a number of milliseconds above 0',
  (value) => Number.isFinite(value) && (value as number) > 0,
)
export const wait = rule(
  'a number of milliseconds from 0 up',
  (value) => typeof value === 'number' && value >= 0,
)
export const signal = rule(
  'an AbortSignal',
  (value) => isObject(value) && typeof value.aborted === 'boolean' && 'addEventListener' in value,
)
export const name = rule(
  `a string of 1 to ${limits.nameBytes} bytes of UTF-8`,
  (value) =>
    typeof value === 'string' &&
    value !== '' &&
    value.length <= limits.nameBytes &&
    value.isWellFormed() &&
    Buffer.byteLength(value) <= limits.nameBytes,
)

export function invalidOption(message: string): CairnError {
  return new CairnError('INVALID_OPTION', message)
}

/** A short form of any value, for messages. */
export function show(value: unknown): string {
  return inspect(value, { depth: 0, maxArrayLength: 5, maxStringLength: 60, breakLength: Infinity }).slice(
    0,
    120,
  )
}

export function checkArgument(what: string, value: unknown, { wants, accepts }: Rule): void {
  if (!accepts(value)) throw invalidOption(`${what} is ${show(value)}; it must be ${wants}`)
}

export function checkIterable(call: string, what: string, value: unknown): void {
  if (typeof value === 'object' && value !== null && Symbol.iterator in value && !ArrayBuffer.isView(value))
    return
  throw invalidOption(`${call} got ${show(value)}; it takes an array or other iterable of ${what}`)
}

/** Refuses unknown options and bad values. An option that is `undefined` counts as left out. */
export function checkOptions<Options>(call: string, options: unknown, rules: Rules<Options>): void {
  if (options === undefined) return
  if (!isObject(options))
    throw invalidOption(`the options of ${call} are ${show(options)}; they must be an object`)
  for (const option in options) {
    if (!Object.hasOwn(rules, option)) throw unknownOption(call, option, Object.keys(rules))
    const value = options[option]
    const wanted = rules[option as keyof Options]
    if (value !== undefined && !wanted.accepts(value))
      checkArgument(`the option ${option} of ${call}`, value, wanted)
  }
}

/** A copy of checked options, with those that a class provides through getters and methods. */
export function copyOptions<Options>(options: Options | undefined, rules: Rules<Options>): Options {
  const given = (options ?? {}) as Record<string, unknown>
  const read = (name: string): unknown =>
    isMethod(Object.getPrototypeOf(given), name) && !Object.hasOwn(given, name)
      ? (given[name] as () => void).bind(given)
      : given[name]
  const names = Object.keys(rules).filter((name) => name in given)
  return Object.fromEntries(names.map((name) => [name, read(name)])) as Options
}

function isMethod(prototype: object | null, name: string): boolean {
  const found = prototype && Object.getOwnPropertyDescriptor(prototype, name)
  return found
    ? typeof found.value === 'function'
    : prototype !== null && isMethod(Object.getPrototypeOf(prototype), name)
}

function unknownOption(call: string, option: string, known: string[]): CairnError {
  return invalidOption(`${call} has no option ${show(option)}; its options are ${known.join(', ')}`)
}
