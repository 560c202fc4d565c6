// The types of the `upgrade` and `downgrade` options.

/** A method, so that a step may name a narrower type for its parameter. */
type Step<Given, Result> = { step(value: Given): Result }['step']

type Below<End extends number, Found extends number[] = []> = Found['length'] extends End
  ? Found[number]
  : Below<End, [...Found, Found['length']]>

/** The steps that have types of their own. Beyond them, any function will do. */
type Known = Exclude<Below<33>, 0 | 1>

/** Steps by version, of which the highest is a `Last`. */
type Ending<Last, Earlier, Version extends Known = Known> = Version extends Known
  ? { readonly [N in Version]: Last } & {
      readonly [N in Exclude<Known | 33, Version>]?: N extends Below<Version> ? Earlier : undefined
    }
  : never

type Steps<Last, Earlier> =
  | Ending<Last, Earlier>
  | { readonly [N in Known | 33]?: undefined }
  | { readonly [version: number]: Earlier | undefined; readonly 33: Earlier }

/** For each version, the synchronous function that makes its shape from the one before. The last gives a `Value`. */
export type Upgrades<Value> = Steps<Step<unknown, Value>, Step<unknown, unknown>>

// `CallableFunction` has no signature, which leaves `Value` as the type of a parameter that names none.
/** For each version, the synchronous function that makes the shape before it. The last takes a `Value`. */
export type Downgrades<Value> = Steps<(next: Value) => unknown, CallableFunction>

type Next<N, Counted extends unknown[] = []> = N extends Known | `${Known}`
  ? `${Counted['length']}` extends `${N}`
    ? [...Counted, unknown]['length']
    : Next<N, [...Counted, unknown]>
  : -1

/** What the step after `N` takes, or `Otherwise` for the last. */
type After<Old, N, Otherwise> = Old extends { [Later in Next<N>]: infer Taken } ? Taken : Otherwise

/** The steps of `Down` that do not take what that step of `upgrade` gives, or do not give what it takes. */
type Misfits<Old, Down> = {
  [N in keyof Old]: Down extends { [Same in N]: (next: infer Taken) => infer Given }
    ? [After<Old, N, never>, Given] extends [Taken, Old[N]]
      ? never
      : N
    : never
}[keyof Old]

interface Chain<Old, Down> {
  upgrade?: { readonly [N in keyof Old]: (old: Old[N]) => NoInfer<After<Old, N, unknown>> }
  // A signature here would take away the type of a step's parameter, so a misfit is reported at `version`.
  downgrade?: Down
  // Options whose type is only `StoreOptions` have no steps to check.
  version?: Partial<Old> extends Old
    ? unknown
    : [Exclude<Misfits<Old, Down>, undefined>] extends [never]
      ? unknown
      : { downgradeDoesNotUndoStep: Misfits<Old, Down> }
}

/**
 * Checks that each step of `upgrade` gives what the next takes, and that each step of `downgrade` undoes its own.
 * `Old` holds what the steps of `upgrade` take, and `Down` is the `downgrade` option. Both are inferred.
 */
export type StepChain<Old, Down> = Chain<Old, Down>
