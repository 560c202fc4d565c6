// Checks a store's `indexes` option, and brings each index into one form.
import limits from '../../../limits.json'
import type { IndexDefinition, StoredIndex } from '../../native/catalog-entry.js'
import { isPath } from '../../util/field-path.js'
import {
  boolean,
  checkArgument,
  checkOptions,
  invalidOption,
  isObject,
  name as nameRule,
  oneOf,
  rule,
  type Rules,
  whole,
} from '../../util/options.js'
import { declaredName } from '../store/description.js'
import type { IndexOptions } from './types.js'

export interface Declared {
  definition: IndexDefinition
  compute: ((value: unknown) => unknown) | undefined
}

const source = rule(
  'a field path, an array of field paths, or a function',
  (on) => isPath(on) || typeof on === 'function' || (Array.isArray(on) && on.length > 0 && on.every(isPath)),
)
const indexRules: Rules<IndexOptions<unknown>> = {
  on: source,
  unique: boolean,
  multi: rule('true, false or a field path', (multi) => typeof multi === 'boolean' || isPath(multi)),
  fold: oneOf('case'),
  version: whole,
}

export function checkIndexName(name: unknown): void {
  checkArgument("an index's name", name, nameRule)
  if ((name as string).startsWith('$'))
    throw invalidOption(`index names that start with $ are reserved; rename ${name as string}`)
}

export function declareIndexes(option: object = {}, hasCustomCodec: boolean): Declared[] {
  const entries = Object.entries(option).filter(([, given]) => given !== undefined)
  if (entries.length > limits.indexes)
    throw invalidOption(`a store has at most ${limits.indexes} indexes; declare fewer`)
  return entries.map(([name, given]) => {
    checkIndexName(name)
    const what = `index ${JSON.stringify(name)}`
    const options = (isObject(given) ? given : { on: given }) as IndexOptions<unknown>
    checkOptions(what, options, indexRules)
    checkArgument(`the option on of ${what}`, options.on, source)
    const { on, unique = false, multi = false, fold, version = 0 } = options
    const paths = typeof on === 'function' ? undefined : [on].flat()
    if (typeof multi === 'string' && !paths?.includes(multi))
      throw invalidOption(
        `the option multi of ${what} names ${JSON.stringify(multi)}; name a path that is in on, or pass true`,
      )
    const multiPart = typeof multi === 'string' && paths!.length > 1 ? multi : undefined
    const allFields = needsAllFields(paths, hasCustomCodec) || undefined
    return {
      definition: { name, on: paths, unique, multi: multi !== false, multiPart, fold, version, allFields },
      compute: typeof on === 'function' ? on : undefined,
    }
  })
}

/** Only a custom codec can give an instance of a class. */
export function needsAllFields(paths: string[] | undefined, hasCustomCodec: boolean): boolean {
  return paths?.some((path) => hasCustomCodec || path.includes('.')) ?? false
}

/** Whether both give a record the same index values. A function is known only by its index's version. */
export function hasSameValues(a: IndexDefinition, b: IndexDefinition): boolean {
  return (
    a.multi === b.multi &&
    a.multiPart === b.multiPart &&
    a.fold === b.fold &&
    a.version === b.version &&
    JSON.stringify(a.on) === JSON.stringify(b.on)
  )
}

/** Whether `stored` is the index that `wanted` declares: itself, its unfinished build, or its kept version. */
export function standsFor(stored: StoredIndex, wanted: IndexDefinition): boolean {
  if (declaredName(stored) !== wanted.name || !hasSameValues(stored, wanted)) return false
  // Newer code may have made a computed index unique, and a kept version never is.
  const isMadeUnique = stored.unique && !stored.on && stored.name === wanted.name
  return stored.unique === wanted.unique || isMadeUnique || stored.keptAt !== undefined
}
