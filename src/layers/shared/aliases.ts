import type { Description } from '../../db/index.js'

/** A store's name, and then its aliases. */
export const namesOf = ({ name, aliases = [] }: Description): string[] => [name, ...aliases]

/** The store that has this name or alias. */
export function findNamed(catalog: readonly Description[], name: string): Description | undefined {
  return catalog.find((each) => each.name === name || each.aliases?.includes(name))
}
