/**
 * For a layer that opens a store by name on the program's behalf: as its `version`, this stands for the version and
 * steps with which the database handle last opened that store.
 */
export const AS_OPENED = Symbol('as opened') as unknown as number
