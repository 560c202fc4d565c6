// Checks a store's `indexes` option, and brings each index into one form.
import limits from '../../../limits.json'
import type { IndexDefinition } from '../../native/catalog-entry.js'
import { isPath } from '../../util/field-path.js'
import {
  boolean,
  checkArgument,
  checkOptions,
  invalidOption,
  isObject,
  name as nameRule,
  rule,
  type Rules,
  whole,
} from '../../util/options.js'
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
  multi: boolean,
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
    const { on, unique = false, multi = false, version = 0 } = options
    const paths = typeof on === 'function' ? undefined : [on].flat()
    if (multi && paths && paths.length > 1)
      throw invalidOption(`${what} cannot be both multi and compound; compute its values with a function`)
    const allFields = needsAllFields(paths, hasCustomCodec) || undefined
    return {
      definition: { name, on: paths, unique, multi, version, allFields },
      compute: typeof on === 'function' ? on : undefined,
    }
  })
}

/** Only a custom codec can give an instance of a class. */
export function needsAllFields(paths: string[] | undefined, hasCustomCodec: boolean): boolean {
  return paths?.some((path) => hasCustomCodec || path.includes('.')) ?? false
}

export function isSameIndex(a: IndexDefinition, b: IndexDefinition): boolean {
  return (
    a.unique === b.unique &&
    a.multi === b.multi &&
    a.version === b.version &&
    JSON.stringify(a.on) === JSON.stringify(b.on)
  )
}
