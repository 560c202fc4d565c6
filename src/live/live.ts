import type { Key, Store } from '../../index.js'
import {
  callable,
  checkArgument,
  checkOptions,
  invalidOption,
  isObject,
  object,
  positive,
  rule,
  show,
} from '../options.js'
import { storeRule } from '../rules.js'
import { LinkDefinition } from './link-definition.js'
import { type Handlers, type LiveRecord, recordOf } from './record.js'
import { Registry } from './registry.js'
import { LiveSet } from './set.js'
import type { LiveObject, LiveOptions, Observers, Targets } from './types.js'
import { copy, type Fields } from './values.js'

type Options = LiveOptions<Fields, string, Targets, Targets>

const targets = rule(
  'an object of live sets, or of functions that give one',
  (value) =>
    isObject(value) &&
    Object.values(value).every((each) => typeof each === 'function' || LiveSet.registryOf(each)),
)
const rules = {
  key: rule('the name of a field', (value) => typeof value === 'string'),
  defaults: object,
  children: targets,
  references: targets,
  buffer: positive,
  onError: callable,
}

/** Gives the records of `store` as objects that store themselves when assigned to. It reads nothing. */
export function live<
  Value extends object,
  K extends Key,
  Input,
  Defaulted extends keyof Value = never,
  Children extends Targets = Record<never, never>,
  References extends Targets = Record<never, never>,
>(
  store: Store<Value, K, Input>,
  options?: LiveOptions<Value, Defaulted, Children, References>,
): LiveSet<
  LiveObject<Value, Children, References>,
  K,
  Omit<Input, Defaulted> & Partial<Pick<Value, Defaulted>>,
  Value
>
export function live(store: unknown, options?: unknown): unknown {
  checkArgument('the first argument of live', store, storeRule)
  checkOptions<Options>('live', options, rules)
  const { key, defaults, children = {}, references = {}, buffer, onError } = (options ?? {}) as Options
  const links = [...Object.entries(children), ...Object.entries(references)]
  const fields = new Set([key, ...Object.keys(defaults ?? {})])
  for (const [field] of links) {
    if (fields.has(field))
      throw invalidOption(
        `${show(field)} is named twice among key, defaults, children and references; rename one`,
      )
    fields.add(field)
  }

  const registry = new Registry(store as Store, { key, defaults: copy(defaults), buffer, onError })
  for (const [field, target] of links) {
    const resolve = (): Registry => {
      const found = LiveSet.registryOf(typeof target === 'function' ? target() : target)
      if (found?.store.database === registry.store.database) return found
      throw invalidOption(`the target of ${show(field)} must be a live set of the same database handle`)
    }
    registry.links.set(field, new LinkDefinition(registry, field, Object.hasOwn(references, field), resolve))
  }
  return new LiveSet(registry)
}

function liveRecord(call: string, value: unknown): LiveRecord {
  const record = recordOf(value)
  if (record && record.object === value) return record
  throw invalidOption(
    `${call} got ${show(value)}; it takes an object that a live set gave, not a copy or a part of one`,
  )
}

/**
 * Calls the handler of the field that a change is in, and then `'*'`. Gives a function that stops it.
 * Until then, or until its set closes, the object stays in memory.
 */
export function observe<T extends object>(target: T, handlers: NoInfer<Observers<T>>): () => void {
  const record = liveRecord('observe', target)
  checkArgument('the second argument of observe', handlers, object)
  const entries = Object.entries(handlers).filter(([, handler]) => handler !== undefined)
  for (const [field, handler] of entries) checkArgument(`the handler of ${show(field)}`, handler, callable)
  const own = new Map(entries) as Handlers
  record.observers.add(own)
  record.registry.observed.add(record)
  return () => {
    record.observers.delete(own)
    if (record.observers.size === 0) record.registry.observed.delete(record)
  }
}

/** Resolves when the object's unsaved assignments are durable. If one fails, it rejects once that has been undone. */
export async function saved(target: object): Promise<void> {
  const record = liveRecord('saved', target)
  await record.saved()
}
