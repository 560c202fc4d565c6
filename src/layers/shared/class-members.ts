// Reads objects of options and handlers, which may be instances of classes.

/** The names of an object's enumerable fields, and of the methods and getters of its classes. */
export function namesOf(object: object): string[] {
  const names = new Set(Object.keys(object))
  let above = Object.getPrototypeOf(object) as object | null
  for (; above && Object.getPrototypeOf(above) !== null; above = Object.getPrototypeOf(above) as object)
    for (const name of Object.getOwnPropertyNames(above)) if (name !== 'constructor') names.add(name)
  return [...names]
}

/** A member, bound to the object if it is a function. */
export function memberOf(object: object, name: string): unknown {
  const member: unknown = Reflect.get(object, name)
  return typeof member === 'function' ? member.bind(object) : member
}

export function membersOf(object: object): [name: string, member: unknown][] {
  return namesOf(object).map((name) => [name, memberOf(object, name)])
}

/** Gives `copy` the getters and methods that a spread of `original` missed. As on a class, they are not enumerable. */
export function withInherited<Copy extends object>(copy: Copy, original: object = {}): Copy {
  for (const name of namesOf(original))
    if (!Object.hasOwn(copy, name)) Object.defineProperty(copy, name, { get: () => memberOf(original, name) })
  return copy
}
