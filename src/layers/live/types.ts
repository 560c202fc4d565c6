import type { ChildSet, Reference } from './children.js'
import type { LiveSet } from './set.js'

/** One change to a live object. */
export interface LiveChange {
  /** From the object that hears it down to what changed: fields, array positions, Map keys and children's keys. */
  path: readonly unknown[]
  /** What is at the path now. */
  value: unknown
  /** What was at the path before. After a method of an array or a Set, a plain copy of the whole collection. */
  previous: unknown
  /** The live object that changed, which is a child when the change bubbled from one. */
  object: object
  /** `'local'` for an assignment, `'stored'` for another writer's commit or a schema's output, `'undo'` after a failure. */
  origin: 'local' | 'stored' | 'undo'
}

/** A handler for each field, and `'*'` for every change. For a change inside a field, both values are what the field holds. */
export type Observers<T> = {
  [Field in keyof T]?: (value: T[Field], previous: T[Field], change: LiveChange) => unknown
} & { '*'?: (value: unknown, previous: unknown, change: LiveChange) => unknown }

/** Live sets by field name. A function may stand for a set that is made later, such as the parent's own. */
export type LiveTargets = Record<string, AsyncIterable<object> | (() => AsyncIterable<object>)>

/** The live set that an entry of `LiveTargets` is, or returns. */
export type ResolvedTarget<Target> = Target extends () => infer Made ? Made : Target

/** A value with its child sets and references. */
export type LiveObject<Value, Children, References> = Value & {
  readonly [Field in keyof Children]: ResolvedTarget<Children[Field]> extends LiveSet<
    infer T,
    infer K,
    infer New,
    infer _Value
  >
    ? ChildSet<T, K, New>
    : never
} & {
  readonly [Field in keyof References]: ResolvedTarget<References[Field]> extends LiveSet<
    infer T,
    infer _K,
    infer New,
    infer _Value
  >
    ? Reference<T, New>
    : never
}

/** The options of `live`. */
export interface LiveOptions<Value, Defaulted extends keyof Value, Children, References> {
  /** The field that holds the key, or several that make a tuple. They then cannot be assigned. Without it the store's `insert` gives the key. */
  key?: (keyof Value & string) | readonly (keyof Value & string)[]
  /** Values for missing fields. Each object gets its own copy. */
  defaults?: { [Field in Defaulted]: NoInfer<Value[Field]> }
  /** Fields that are sets of another live set's objects. */
  children?: Children
  /** Fields that point at one object of another live set. */
  references?: References
  /** How many events the set may fall behind before it reads its objects again. 10,000 by default. */
  buffer?: number
  /** Gets failed writes and errors of observers. By default they become process warnings. */
  onError?: (error: unknown) => void
}
