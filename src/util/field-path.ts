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

/** The type of what lies at `Path` below the field whose name starts with `BeginOptions`. */
type FieldBelow<Value, BeginOptions extends string, Path> = Path extends `${infer Part}.${infer Rest}`
  ? `${BeginOptions}${Part}` extends keyof Value
    ? FieldAt<Value[`${BeginOptions}${Part}`], Rest>
    : FieldBelow<Value, `${BeginOptions}${Part}.`, Rest>
  : undefined

/** The type of the field at `Path`. */
export type FieldAt<Value, Path extends string> = unknown extends Value
  ? unknown
  : Value extends object
    ? Path extends keyof Value
      ? Value[Path]
      : FieldBelow<Value, '', Path>
    : undefined

export function isPath(path: unknown): path is string {
  return typeof path === 'string' && path.isWellFormed() && !path.split('.').includes('')
}

/** Reads the field at `path`. Names may contain dots themselves; where both exist, the nested field wins. */
export function pathReader(path: string): (value: unknown) => unknown {
  if (!path.includes('.')) return (value) => fieldOf(value, path)
  const readNested = nestedReader(path, fieldOf)
  return (value) => {
    const nested = readNested(value)
    return nested === undefined ? search(value, path) : nested
  }
}

/** Reads as an index does that was made without `allFields`: every dot nests, and only own fields count. */
export function ownPathReader(path: string): (value: unknown) => unknown {
  return nestedReader(path, (value, name) => (hasOwnField(value, name) ? value[name] : undefined))
}

function nestedReader(path: string, step: typeof fieldOf): (value: unknown) => unknown {
  const names = path.split('.')
  return (value) => {
    for (const name of names) value = step(value, name)
    return value
  }
}

/** Tries each dot as the end of a name, the first one first. */
function search(value: unknown, path: string): unknown {
  if (typeof value !== 'object' || value === null) return undefined
  for (let dot = path.indexOf('.'); dot >= 0; dot = path.indexOf('.', dot + 1)) {
    const found = search(fieldOf(value, path.slice(0, dot)), path.slice(dot + 1))
    if (found !== undefined) return found
  }
  return fieldOf(value, path)
}

function hasOwnField(value: unknown, name: string): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && Object.hasOwn(value, name)
}

/** An own field, or a getter of the application's class. So `constructor.name` and a Map's `size` are nothing. */
function fieldOf(value: unknown, name: string): unknown {
  if (hasOwnField(value, name)) return value[name]
  if (typeof value !== 'object' || value === null || !(name in value) || name in Object.prototype)
    return undefined
  if (Object.prototype.toString.call(value) !== '[object Object]') return undefined
  const inherited = (value as Record<string, unknown>)[name]
  return typeof inherited === 'function' ? undefined : inherited
}
