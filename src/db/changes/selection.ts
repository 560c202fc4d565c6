import type { Connection } from '../session/connection.js'
import { readCatalog } from '../store/read-catalog.js'
import type { RawChange } from './decode.js'

/** The `stores` option of `changes`, which follows a store through its renames. */
export class Selection {
  readonly #wanted: Set<string>
  /** For each other name that a wanted store had when the feed began, the name that it is wanted by. */
  #earlier: Map<string, string> | undefined

  constructor(names: readonly string[]) {
    this.#wanted = new Set(names)
  }

  /** A change that is older than a rename does not have the new name, so the catalog must tell. */
  async load(connection: Connection): Promise<void> {
    if (this.#earlier) return
    const earlier = new Map<string, string>()
    for (const { name, aliases = [] } of await readCatalog(connection)) {
      const wanted = [name, ...aliases].find((each) => this.#wanted.has(each))
      if (wanted !== undefined) for (const alias of aliases) earlier.set(alias, wanted)
    }
    this.#earlier = earlier
  }

  /** The name by which the change's store is wanted, if it is. */
  nameOf({ op, definition: { name }, aliases }: RawChange): string | undefined {
    // From here on that name may be another store's.
    if (op === 'unalias' && this.#wanted.has(name)) this.#earlier?.delete(aliases[0])
    if (this.#wanted.has(name)) return name
    const alias = aliases.find((each) => this.#wanted.has(each))
    return alias ?? (op === 'unalias' ? undefined : this.#earlier?.get(name))
  }
}
