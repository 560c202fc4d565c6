import { copyData } from '../../util/clone.js'
import { CairnError } from '../../util/errors.js'
import { rule } from '../../util/options.js'

interface Issue {
  readonly message: string
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined
}

/** What a Standard Schema makes of a value. */
export type ValidationResult<Output> =
  { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly Issue[] }

/** The part of the Standard Schema interface that a store uses. */
export interface StandardSchema<Input = unknown, Output = Input> {
  /** Where every Standard Schema keeps its validator and its types. */
  readonly '~standard': {
    readonly validate: (value: unknown) => ValidationResult<Output> | Promise<ValidationResult<Output>>
    readonly types?: { readonly input: Input; readonly output: Output } | undefined
  }
}

export const schemaRule = rule(
  'a Standard Schema, such as one from zod or valibot',
  (value) => typeof (value as Partial<StandardSchema> | null)?.['~standard']?.validate === 'function',
)

/** A value in a box, so that one with a `then` field is not taken for a promise. */
export interface Checked {
  readonly value: unknown
}

export function isPromise<T>(value: T | PromiseLike<T>): value is PromiseLike<T> {
  return typeof (value as PromiseLike<T> | null | undefined)?.then === 'function'
}

/** Schemas that have answered with a promise. They get a copy, or the caller could change the value after its check. */
const asynchronous = new WeakSet<StandardSchema>()

/** The schema's output, at once if the schema is synchronous. */
export function validate(
  schema: StandardSchema,
  store: string,
  value: unknown,
): Checked | PromiseLike<Checked> {
  const verdict = schema['~standard'].validate(asynchronous.has(schema) ? copyData(value) : value)
  if (isPromise(verdict) && !asynchronous.has(schema)) {
    asynchronous.add(schema)
    verdict.then(undefined, () => {})
    return validate(schema, store, value)
  }
  return isPromise(verdict) ? verdict.then((late) => accept(late, store)) : accept(verdict, store)
}

function accept(verdict: ValidationResult<unknown>, store: string): Checked {
  if (!verdict.issues) return verdict
  const shown = verdict.issues.slice(0, 3).map(({ message, path }) => {
    const field = path?.map((step) => String(typeof step === 'object' ? step.key : step)).join('.')
    return field ? `${field}: ${message}` : message
  })
  const more = verdict.issues.length > shown.length ? ` and ${verdict.issues.length - shown.length} more` : ''
  const message = `the value does not fit the schema of ${JSON.stringify(store)} (${shown.join('; ')}${more}); correct it`
  throw new CairnError('INVALID_VALUE', message, { cause: verdict.issues })
}
