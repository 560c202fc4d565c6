import type { Description, Key, LoggedChange } from '../../db/index.js'
import { idOf } from '../shared/key-id.js'
import { streamOf } from '../shared/streams.js'
import type { MirrorRecord, StoreBatch } from './types.js'
import { BATCH_BYTES, weigh } from './weight.js'

interface Net {
  emptied: boolean
  written: Map<string, MirrorRecord>
  deleted: Map<string, Key>
}

const untouched = (emptied: boolean): Net => ({ emptied, written: new Map(), deleted: new Map() })

/** The net effect of a run of changes. It says how things end up, so applying it twice does no harm. */
export class Pending {
  readonly #stores = new Map<string, Net>()
  #bytes = 0

  get isFull(): boolean {
    return this.#bytes >= BATCH_BYTES
  }

  add({ store, op, key, value, expiresAt }: LoggedChange): void {
    const net = (key !== undefined && this.#stores.get(store)) || untouched(key === undefined)
    this.#stores.set(store, net)
    if (key === undefined) return
    const id = idOf(key)
    this.#bytes += 64 + id.length + weigh(value)
    net.written.delete(id)
    net.deleted.delete(id)
    if (op === 'insert' || op === 'update') net.written.set(id, { key, value, expiresAt })
    else net.deleted.set(id, key)
  }

  /** What takes a backend from the stores `before` to the stores `after`. The log does not tell of new stores. */
  toBatches(before: Description[], after: Description[]): StoreBatch[] {
    const [had, has] = [before, after].map((stores) => new Set(stores.map(({ name }) => name)))
    return [...new Set([...had, ...has, ...this.#stores.keys()])].flatMap((name): StoreBatch[] => {
      if (!has.has(name)) return [dropOf(name)]
      if (had.has(name) && !this.#stores.has(name)) return []
      const { emptied, written, deleted } = this.#stores.get(name) ?? untouched(true)
      const op = emptied || !had.has(name) ? 'replace' : 'update'
      return [
        {
          name,
          op,
          records: streamOf(written.values()),
          deleted: op === 'update' ? [...deleted.values()] : [],
        },
      ]
    })
  }
}

export function dropOf(name: string): StoreBatch {
  return { name, op: 'drop', records: streamOf([]), deleted: [] }
}
