// Copies, compares and merges plain data. Nothing here changes its arguments.
import { isDeepStrictEqual, types } from 'node:util'
import limits from '../../../limits.json'
import { copyLeaf, isPlain, setField } from '../../util/clone.js'
import { CairnError, type ErrorDetails } from '../../util/errors.js'

export type Fields = Record<string, unknown>
export type Kind = 'object' | 'array' | 'map' | 'set'

/** Stands for a missing field or a hole, which differs from one that holds `undefined`. */
export const ABSENT = Symbol('absent')

/** The raw container of each live proxy, so that internal reads do not count as a caller's reads. */
export const rawOf = new WeakMap<object, object>()

export function isReference(value: unknown): value is object {
  return typeof value === 'object' && value !== null
}

/** The kind of container that `value` is. Anything else is a leaf, which changes only by being replaced. */
export function kindOf(value: unknown): Kind | undefined {
  if (!isReference(value)) return undefined
  if (Array.isArray(value)) return 'array'
  if (types.isMap(value)) return 'map'
  if (types.isSet(value)) return 'set'
  return isPlain(value) ? 'object' : undefined
}

/** The slots of a container. A Set's item is its own slot. */
export function slotsOf(container: unknown): [slot: unknown, item: unknown][] {
  const raw = rawOf.get(container as object) ?? container
  if (Array.isArray(raw)) return Array.from(raw, (item, at) => [at, at in raw ? item : ABSENT])
  if (types.isMap(raw)) return [...Map.prototype.entries.call(raw)]
  if (types.isSet(raw)) return [...Set.prototype.entries.call(raw)]
  return Object.entries(raw as Fields)
}

/** A container like `model` that holds `slots`. */
export function build(model: unknown, slots: [unknown, unknown][]): object {
  const kind = kindOf(model)
  if (kind === 'map') return new Map(slots)
  if (kind === 'set') return new Set(slots.map(([, item]) => item))
  if (kind === 'array') {
    const items = slots.map(([, item]) => item)
    for (const [at, item] of items.entries()) if (item === ABSENT) Reflect.deleteProperty(items, at)
    return items
  }
  const built = Object.getPrototypeOf(model) === null ? (Object.create(null) as object) : {}
  for (const [field, item] of slots) setField(built, field, item)
  return built
}

/** A deep copy that is neither live nor frozen. Instances of other classes are shared. */
export function copy<T>(value: T, about?: ErrorDetails, depth = 0): T {
  const kind = kindOf(value)
  if (!kind) return copyLeaf(value)
  if (depth > limits.valueDepth)
    throw new CairnError(
      'INVALID_VALUE',
      `the value has a cycle or over ${limits.valueDepth} levels; flatten it, or use a reference`,
      about,
    )
  const inner = (item: unknown): unknown => copy(item, about, depth + 1)
  return build(
    value,
    slotsOf(value).map(([slot, item]) => [kind === 'map' ? inner(slot) : slot, inner(item)]),
  ) as T
}

/** Deep equality, whatever the order of an object's fields. */
export function same(left: unknown, right: unknown): boolean {
  return compare(left, right, false)
}

/** Deep equality, with fields in the same order. */
export function identical(left: unknown, right: unknown): boolean {
  return compare(left, right, true)
}

function compare(left: unknown, right: unknown, fieldOrder: boolean): boolean {
  if (Object.is(left, right)) return true
  const kind = kindOf(left)
  if (kind !== kindOf(right)) return false
  if (!kind)
    return types.isDate(left) && types.isDate(right)
      ? Object.is(+left, +right)
      : isDeepStrictEqual(left, right)
  const [ours, theirs] = [slotsOf(left), slotsOf(right)]
  if (ours.length !== theirs.length) return false
  if (kind !== 'object' || fieldOrder)
    return ours.every(
      ([slot, item], at) =>
        compare(slot, theirs[at][0], fieldOrder) &&
        (kind === 'set' || compare(item, theirs[at][1], fieldOrder)),
    )
  const others = new Map(theirs)
  return ours.every(([slot, item]) => others.has(slot) && same(item, others.get(slot)))
}

/** Whether a slot means the same thing to every writer, which a position or an object's identity does not. */
export function hasNamedSlots(value: unknown): boolean {
  const kind = kindOf(value)
  if (kind === 'map' || kind === 'set') return !slotsOf(value).some(([slot]) => isReference(slot))
  return kind === 'object'
}

/** How many of the first slots of `after` have their order from `before`. The rest were inserted since. */
export function keptInOrder(before: unknown[], after: unknown[]): number {
  let kept = 0
  for (const slot of before) if (kept < after.length && Object.is(slot, after[kept])) kept++
  return kept
}

/** `value`, with a hole wherever it has `undefined` and `model` has a hole, since most codecs store one as the other. */
export function withHolesOf(model: unknown, value: unknown): unknown {
  const kind = kindOf(value)
  if (!kind || kind !== kindOf(model)) return value
  const models = slotsOf(model)
  const named = hasNamedSlots(value) ? new Map(models) : undefined
  return build(
    value,
    slotsOf(value).map(([slot, item], at) => {
      const old = named ? named.get(slot) : models[at]?.[1]
      return [slot, old === ABSENT && item === undefined ? ABSENT : withHolesOf(old, item)]
    }),
  )
}

/** A three-way merge: applies the difference between `from` and `to` to `onto`. It is idempotent. */
export function merge(from: unknown, to: unknown, onto: unknown): unknown {
  if (identical(from, to)) return onto
  if (![from, to, onto].every((each) => kindOf(each) === kindOf(to) && hasNamedSlots(each)))
    return same(from, to) && !same(from, onto) ? onto : to
  const [before, after, merged] = [from, to, onto].map((each) => new Map(slotsOf(each)))
  for (const slot of new Set([...before.keys(), ...after.keys()])) {
    const [was, now, theirs] = [before, after, merged].map((each) =>
      each.has(slot) ? each.get(slot) : ABSENT,
    )
    const item = merge(was, now, theirs)
    if (item === ABSENT) merged.delete(slot)
    else merged.set(slot, item)
  }
  // What was deleted and inserted again goes last, unless it is in its place already.
  const order = [...after.keys()].filter((slot) => merged.has(slot))
  if (keptInOrder([...merged.keys()], order) < order.length) {
    for (const slot of order.slice(keptInOrder([...before.keys()], order))) {
      const item = merged.get(slot)
      merged.delete(slot)
      merged.set(slot, item)
    }
  }
  return build(onto, [...merged])
}
