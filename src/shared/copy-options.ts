import { callable, checkOptions, type Rules } from '../options.js'

/**
 * A checked copy of the options that are given. Unlike a spread it reads them by name, so getters and
 * inherited options count, and a callback that is a method keeps its `this`.
 */
export function copyOptions<Options extends object>(
  call: string,
  given: Options | undefined,
  rules: Rules<NoInfer<Options>>,
): Options {
  checkOptions(call, given, rules)
  const copy: Record<string, unknown> = {}
  for (const [name, wanted] of Object.entries(rules)) {
    const value: unknown = given?.[name as keyof Options]
    if (value === undefined) continue
    copy[name] = wanted === callable && typeof value === 'function' ? value.bind(given) : value
  }
  checkOptions(call, copy, rules)
  return copy as Options
}
