import { isObject, rule } from '../options.js'

export const databaseRule = rule(
  'an open database',
  (value) => isObject(value) && typeof value.stats === 'function',
)
