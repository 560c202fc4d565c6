import type { Key, Store } from '../../db/index.js'
import { fieldsRule } from '../../encoding/key/fields.js'
import { isPlain } from '../../util/clone.js'
import { CairnError } from '../../util/errors.js'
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
} from '../../util/options.js'
import { storeRule } from '../../util/rules.js'
import { memberOf, membersOf, namesOf } from '../shared/class-members.js'
import { LinkDefinition } from './link-definition.js'
import { type Handler, type Handlers, type LiveRecord, recordOf } from './record.js'
import { Registry } from './registry.js'
import { LiveSet } from './set.js'
import type { LiveObject, LiveOptions, Observers, LiveTargets } from './types.js'
import { copy, type Fields } from './values.js'

type Options = LiveOptions<Fields, string, LiveTargets, LiveTargets>

const targets = rule(
  'an object of live sets, or of functions that give one',
  (value) =>
    isObject(value) &&
    membersOf(value).every(([, each]) => typeof each === 'function' || LiveSet.registryOf(each)),
)
const rules = {
  key: rule(
    `the name of a field, or ${fieldsRule.wants}`,
    (value) => typeof value === 'string' || fieldsRule.accepts(value),
  ),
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
  Children extends LiveTargets = Record<never, never>,
  References extends LiveTargets = Record<never, never>,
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
  const given = (options ?? {}) as Options
  const { key, defaults: fallbacks = {}, children = {}, references = {}, buffer } = given
  const onError = memberOf(given, 'onError') as Options['onError']
  // The getters and methods of a class have not been checked yet.
  checkOptions<Options>('live', { key, defaults: fallbacks, children, references, buffer, onError }, rules)
  const defaults = Object.fromEntries(
    membersOf(fallbacks).filter(
      ([field, value]) => typeof value !== 'function' || Object.hasOwn(fallbacks, field),
    ),
  )
  const about = { store: (store as Store).name }
  const links = [...membersOf(children), ...membersOf(references)]
  const fields = new Set([...[key].flat(), ...Object.keys(defaults)])
  for (const [field] of links) {
    if (fields.has(field))
      throw new CairnError(
        'INVALID_OPTION',
        `${show(field)} is named twice among key, defaults, children and references; rename one`,
        about,
      )
    fields.add(field)
  }

  const registry = new Registry(store as Store, { key, defaults: copy(defaults, about), buffer, onError })
  for (const [field, target] of links) {
    const resolve = (): Registry => {
      const found = LiveSet.registryOf(typeof target === 'function' ? target() : target)
      if (found?.store.database === registry.store.database) return found
      throw new CairnError(
        'INVALID_OPTION',
        `the target of ${show(field)} must be a live set of the same database handle`,
        about,
      )
    }
    registry.links.set(
      field,
      new LinkDefinition(registry, field, namesOf(references).includes(field), resolve),
    )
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

function handlersOf(given: object): Handlers {
  if (isPlain(given)) {
    const entries = membersOf(given).filter(([, handler]) => handler !== undefined)
    for (const [field, handler] of entries) checkArgument(`the handler of ${show(field)}`, handler, callable)
    const handlers = new Map(entries as [string, Handler][])
    return (field) => handlers.get(field)
  }
  // An instance also has state, so its members are read only when their field changes.
  const names = new Set(namesOf(given))
  return (field) => {
    const member = names.has(field) ? memberOf(given, field) : undefined
    return typeof member === 'function' ? (member as Handler) : undefined
  }
}

/**
 * Calls the handler of the field that a change is in, and then `'*'`. Gives a function that stops it.
 * Until then, or until its set closes, the object stays in memory.
 */
export function observe<T extends object>(target: T, handlers: NoInfer<Observers<T>>): () => void {
  const record = liveRecord('observe', target)
  checkArgument('the second argument of observe', handlers, object)
  const own = handlersOf(handlers)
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
