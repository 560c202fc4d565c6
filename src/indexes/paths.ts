type Leaf =
  | Date
  | RegExp
  | ArrayBuffer
  | ArrayBufferView
  | ReadonlyMap<unknown, unknown>
  | ReadonlySet<unknown>
  | readonly unknown[]

type Paths<Value, Depth extends unknown[]> = unknown extends Value
  ? string
  : Value extends Leaf
    ? never
    : Value extends object
      ? Depth['length'] extends 6
        ? string
        : {
            [Field in keyof Value & string]-?: Field | `${Field}.${Paths<Value[Field], [...Depth, unknown]>}`
          }[keyof Value & string]
      : never

/** The dotted paths of a value's fields, such as `'address.city'`. Past six levels any path is accepted. */
export type FieldPath<Value> = Paths<Value, []>

/** The type of the field at `Path`. */
export type FieldAt<Value, Path extends string> = unknown extends Value
  ? unknown
  : Value extends object
    ? Path extends keyof Value
      ? Value[Path]
      : Path extends `${infer Field}.${infer Rest}`
        ? Field extends keyof Value
          ? FieldAt<Value[Field], Rest>
          : undefined
        : undefined
    : undefined

export function isPath(path: unknown): path is string {
  return typeof path === 'string' && path.isWellFormed() && !path.split('.').includes('')
}

/** Follows own properties only, so that a path such as `constructor.name` finds nothing. */
export function pathReader(path: string): (value: unknown) => unknown {
  const fields = path.split('.')
  return (value) => {
    for (const field of fields) {
      if (typeof value !== 'object' || value === null || !Object.hasOwn(value, field)) return undefined
      value = (value as Record<string, unknown>)[field]
    }
    return value
  }
}
