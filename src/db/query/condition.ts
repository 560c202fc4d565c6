// What a `where` means: a test of one field, and the values that the test can let through.
import { types } from 'node:util'
import {
  compare,
  compareWithin,
  isComparable,
  kindOf,
  leastOf,
  pastPrefix,
  successor,
} from '../../encoding/key-order.js'
import type { IndexPart } from '../../util/key-types.js'
import { checkArgument, oneOf, orNull, rule, type Rule } from '../../util/options.js'
import type { Operator } from './types.js'

/** From `low` up to, but not including, `high`. Without `high` it has no end. */
export interface Interval {
  readonly low: IndexPart
  readonly high: IndexPart | undefined
}

/** An interval, or single values: distinct and ascending. */
export type Extent = Interval | IndexPart[]

export interface Condition {
  test(field: unknown): boolean
  /** Exactly the fields that pass. It is left out when one that no index holds can pass. */
  readonly extent?: Extent
  /** For `contains`: an element that every field that passes has. */
  readonly element?: IndexPart
}

const NEVER: Condition = { test: () => false, extent: [] }
const IS_ABSENT: Condition = { test: (field) => field === null || field === undefined }

const comparable = rule(
  'a string, number, bigint, boolean, Uint8Array or Date',
  (value) =>
    ['string', 'number', 'bigint', 'boolean'].includes(typeof value) ||
    types.isUint8Array(value) ||
    types.isDate(value),
)
const comparableOrNull = orNull(comparable)
const prefix = rule(
  'a string or a Uint8Array',
  (value) => typeof value === 'string' || types.isUint8Array(value),
)
const collection = rule('an array or a Set', (value) => Array.isArray(value) || types.isSet(value))

const operators: Record<Operator, [takes: Rule, build: (operand: unknown) => Condition]> = {
  '==': [comparableOrNull, equalTo],
  '!=': [comparableOrNull, otherThan],
  '<': [comparable, (operand) => below(operand, false)],
  '<=': [comparable, (operand) => below(operand, true)],
  '>': [comparable, (operand) => above(operand, false)],
  '>=': [comparable, (operand) => above(operand, true)],
  in: [collection, (operand) => among([...(operand as Iterable<unknown>)])],
  startsWith: [prefix, (operand) => startingWith(operand as string | Uint8Array)],
  contains: [comparableOrNull, containing],
}
const knownOperator = oneOf(...Object.keys(operators))

/** Checks and copies `operand`. */
export function conditionOf(operator: Operator, operand: unknown): Condition {
  checkArgument('the operator of where', operator, knownOperator)
  const [takes, build] = operators[operator]
  checkArgument(`the operand of '${operator}'`, operand, takes)
  return build(copyOf(operand))
}

export function copyOf<T>(operand: T): T {
  if (types.isUint8Array(operand)) return new Uint8Array(operand) as T
  return types.isDate(operand) ? (new Date(operand.getTime()) as T) : operand
}

/** A test that only fields of the operand's kind can pass, by how they compare with it. */
function comparing(operand: IndexPart, accepts: (order: number) => boolean): Condition['test'] {
  const kind = kindOf(operand)
  return (field) => kindOf(field) === kind && accepts(compareWithin(kind, field as IndexPart, operand))
}

function equalTo(operand: unknown): Condition {
  if (operand === null) return IS_ABSENT
  if (!isComparable(operand)) return NEVER
  return { test: comparing(operand, (order) => order === 0), extent: [operand] }
}

function otherThan(operand: unknown): Condition {
  const { test } = equalTo(operand)
  return { test: (field) => !test(field) }
}

function below(operand: unknown, orEqual: boolean): Condition {
  if (!isComparable(operand)) return NEVER
  return {
    test: comparing(operand, (order) => order < 0 || (orEqual && order === 0)),
    extent: { low: leastOf(kindOf(operand))!, high: orEqual ? successor(operand) : operand },
  }
}

function above(operand: unknown, orEqual: boolean): Condition {
  if (!isComparable(operand)) return NEVER
  const low = orEqual ? operand : successor(operand)
  if (low === undefined) return NEVER
  return {
    test: comparing(operand, (order) => order > 0 || (orEqual && order === 0)),
    extent: { low, high: leastOf(kindOf(operand) + 1) },
  }
}

function among(operands: unknown[]): Condition {
  for (const operand of operands) checkArgument("a value given to 'in'", operand, comparableOrNull)
  const sorted = operands.filter(isComparable).map(copyOf).sort(compare)
  const values = sorted.filter((value, at) => at === 0 || compare(sorted[at - 1], value) !== 0)
  const test = (field: unknown): boolean => isComparable(field) && includes(values, field)
  if (operands.includes(null)) return { test: (field) => IS_ABSENT.test(field) || test(field) }
  return { test, extent: values }
}

function includes(ascending: IndexPart[], value: IndexPart): boolean {
  for (let low = 0, high = ascending.length; low < high;) {
    const middle = (low + high) >>> 1
    const order = compare(ascending[middle], value)
    if (order === 0) return true
    if (order < 0) low = middle + 1
    else high = middle
  }
  return false
}

function startingWith(start: string | Uint8Array): Condition {
  if (!isComparable(start)) return NEVER
  const test =
    typeof start === 'string'
      ? (field: unknown) => typeof field === 'string' && field.startsWith(start) && field.isWellFormed()
      : (field: unknown) =>
          types.isUint8Array(field) && Buffer.compare(field.subarray(0, start.length), start) === 0
  return { test, extent: { low: start, high: pastPrefix(start) } }
}

function containing(operand: unknown): Condition {
  if (operand !== null && !isComparable(operand)) return NEVER
  const matches = equalTo(operand).test
  return {
    test(field) {
      if (!Array.isArray(field) && !types.isSet(field)) return false
      for (const item of field) if (matches(item)) return true
      return false
    },
    element: operand ?? undefined,
  }
}
