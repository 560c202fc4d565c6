import { checkOptions, copyOptions, type Rules } from './options.js'

/** A checked copy of the options. Only the copy shows what getters give, so it is checked too. */
export function checkedOptions<Options extends object>(
  call: string,
  given: Options | undefined,
  rules: Rules<NoInfer<Options>>,
): Options {
  checkOptions(call, given, rules)
  const copy = copyOptions<Options>(given, rules)
  checkOptions(call, copy, rules)
  return copy
}
