// Copies, compares and merges plain data. Nothing here changes its arguments.
import { isDeepStrictEqual, types } from 'node:util'
import limits from '../../limits.json'
import { copyLeaf, isPlain, setField } from '../data.js'
import { CairnError } from '../errors.js'

export type Fields = Record<string, unknown>
export type Kind = 'object' | 'array' | 'map' | 'set'

/** Stands for a field that is not there, which differs from one that holds `undefined`. */
export const ABSENT = Symbol('absent')

/** What sort of container it is. Anything else is a leaf, which changes only by being replaced. */
export function kindOf(value: unknown): Kind | undefined {
  if (typeof value !== 'object' || value === null) return undefined
  if (Array.isArray(value)) return 'array'
  if (types.isMap(value)) return 'map'
  if (types.isSet(value)) return 'set'
  return isPlain(value) ? 'object' : undefined
}

/** The slots of a container. A Set's item is its own slot. */
export function slotsOf(container: unknown): [slot: unknown, item: unknown][] {
  if (kindOf(container) === 'object') return Object.entries(container as Fields)
  return [...(container as Map<unknown, unknown>).entries()]
}

/** A container like `model` that holds `slots`. */
export function build(model: unknown, slots: [unknown, unknown][]): object {
  const kind = kindOf(model)
  if (kind === 'map') return new Map(slots)
  if (kind === 'set') return new Set(slots.map(([, item]) => item))
  if (kind === 'array') return slots.map(([, item]) => item)
  const built = Object.getPrototypeOf(model) === null ? (Object.create(null) as object) : {}
  for (const [field, item] of slots) setField(built, field, item)
  return built
}

/** A deep copy that is neither live nor frozen. Instances of other classes are shared. */
export function copy<T>(value: T, depth = 0): T {
  if (!kindOf(value)) return copyLeaf(value)
  if (depth > limits.valueDepth)
    throw new CairnError(
      'INVALID_VALUE',
      `the value has a cycle or over ${limits.valueDepth} levels; flatten it, or use a reference`,
    )
  return build(
    value,
    slotsOf(value).map(([slot, item]) => [slot, copy(item, depth + 1)]),
  ) as T
}

export function same(left: unknown, right: unknown): boolean {
  if (Object.is(left, right)) return true
  const kind = kindOf(left)
  if (kind !== kindOf(right)) return false
  if (!kind)
    return types.isDate(left) && types.isDate(right)
      ? Object.is(+left, +right)
      : isDeepStrictEqual(left, right)
  const [ours, theirs] = [slotsOf(left), slotsOf(right)]
  if (ours.length !== theirs.length) return false
  if (!hasNamedSlots(left))
    return ours.every(
      (slot, at) => same(slot[0], theirs[at][0]) && (kind === 'set' || same(slot[1], theirs[at][1])),
    )
  const others = new Map(theirs)
  return ours.every(([slot, item]) => others.has(slot) && same(item, others.get(slot)))
}

/** Whether a slot means the same thing to every writer, which a position or an object's identity does not. */
export function hasNamedSlots(value: unknown): boolean {
  const kind = kindOf(value)
  if (kind === 'map' || kind === 'set')
    return slotsOf(value).every(([slot]) => typeof slot !== 'object' || slot === null)
  return kind === 'object'
}

/** `onto`, with the paths that differ between `from` and `to` set as in `to`. Doing it twice changes nothing more. */
export function merge(from: unknown, to: unknown, onto: unknown): unknown {
  if (same(from, to)) return onto
  if (![from, to, onto].every((each) => kindOf(each) === kindOf(to) && hasNamedSlots(each))) return to
  const [before, after, merged] = [from, to, onto].map((each) => new Map(slotsOf(each)))
  for (const slot of new Set([...before.keys(), ...after.keys()])) {
    const [was, now, theirs] = [before, after, merged].map((each) =>
      each.has(slot) ? each.get(slot) : ABSENT,
    )
    const item = merge(was, now, theirs)
    if (item === ABSENT) merged.delete(slot)
    else merged.set(slot, item)
  }
  return build(onto, [...merged])
}
