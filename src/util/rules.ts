// Rules for the arguments and options that several calls take.
import { callable, isObject, duration, name, type Rule, rule, type Rules } from './options.js'

/** Goes by methods and not by class, so that a wrapper passes. */
export function having(wants: string, ...methods: string[]): Rule {
  return rule(wants, (value) => isObject(value) && methods.every((method) => callable.accepts(value[method])))
}

export const databaseRule = having('a database from open(), awaited', 'begin', 'stats')
export const storeRule = having('a store', 'putMany', 'watch')
export const pathRule = rule(
  'a path or a URL',
  (value) =>
    (typeof value === 'string' && value !== '') || (isObject(value) && typeof value.href === 'string'),
)
export const namesRule = rule(
  'an array of names',
  (value) => Array.isArray(value) && value.every(name.accepts),
)
export const durationOrInfinity = rule(
  duration.wants,
  (value) => value === Infinity || duration.accepts(value),
)
/** For the `keys` of a cache or a directory. */
export const keysRules: Rules<{ prefix?: string }> = {
  prefix: rule('a well-formed string', (value) => typeof value === 'string' && value.isWellFormed()),
}
