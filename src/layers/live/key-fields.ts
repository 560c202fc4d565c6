// The fields that hold the key of a live set's objects.
import type { Key, Store } from '../../db/index.js'
import { keyInView } from '../../encoding/key/fields.js'
import { about, CairnError } from '../../util/errors.js'
import { show } from '../../util/options.js'
import type { Fields } from './values.js'

export class KeyFields {
  readonly names: readonly string[]
  readonly #isTuple: boolean

  /** One field holds the key within the store's view. Several name the whole key, as a store's `key` option does. */
  constructor(
    readonly store: Store,
    option: string | readonly string[] = [],
  ) {
    this.names = [option].flat()
    this.#isTuple = typeof option !== 'string'
  }

  includes(field: unknown): boolean {
    return this.names.includes(field as string)
  }

  /** What each of the fields holds in the object of `key`. */
  fieldsOf(key: Key): Map<string, unknown> {
    const parts = this.#isTuple ? [...this.store.prefix, key].flat() : [key]
    return new Map(this.names.map((name, at) => [name, parts[at]]))
  }

  /** The key that `value` names. It must be `chosen`, if that is given. */
  keyOf(value: Fields, chosen: Key | undefined): Key {
    const { names, store } = this
    const refuse = (message: string): CairnError =>
      new CairnError('INVALID_KEY', message, { store: store.name })
    if (!this.#isTuple) {
      if (value[names[0]] !== undefined) return value[names[0]] as Key
      throw refuse(`the value has no ${show(names[0])}, which is the key of this set; give it one`)
    }
    if (chosen !== undefined && [...store.prefix, chosen].flat().length !== names.length)
      throw refuse(`${show(chosen)} is not a key of this set; give one part for each of ${show(names)}`)
    try {
      return keyInView(names, store.prefix, value)
    } catch (error) {
      throw about(error, { store: store.name })
    }
  }
}
