import type { Description, Key, LoggedChange } from '../../db/index.js'
import { idOf } from '../shared/key-id.js'
import { streamOf } from '../shared/streams.js'
import type { MirrorRecord, StoreBatch } from './types.js'
import { BATCH_BYTES, estimateBytes } from './size.js'

interface StoreChanges {
  emptied: boolean
  written: Map<string, MirrorRecord>
  deleted: Map<string, Key>
}

const noChanges = (emptied: boolean): StoreChanges => ({ emptied, written: new Map(), deleted: new Map() })

/** The net effect of a run of changes. It holds only final states, so applying it is idempotent. */
export class ChangeSet {
  readonly #stores = new Map<string, StoreChanges>()
  #bytes = 0

  get isFull(): boolean {
    return this.#bytes >= BATCH_BYTES
  }

  add({ store, op, key, value, expiresAt }: LoggedChange): void {
    const changes = (key !== undefined && this.#stores.get(store)) || noChanges(key === undefined)
    this.#stores.set(store, changes)
    if (key === undefined) return
    const id = idOf(key)
    this.#bytes += 64 + id.length + estimateBytes(value)
    changes.written.delete(id)
    changes.deleted.delete(id)
    if (op === 'insert' || op === 'update') changes.written.set(id, { key, value, expiresAt })
    else changes.deleted.set(id, key)
  }

  /** The batches that take a backend from the stores `before` to `after`. The change log does not report new stores. */
  toBatches(before: Description[], after: Description[]): StoreBatch[] {
    const [had, has] = [before, after].map((stores) => new Set(stores.map(({ name }) => name)))
    return [...new Set([...had, ...has, ...this.#stores.keys()])].flatMap((name): StoreBatch[] => {
      if (!has.has(name)) return [dropOf(name)]
      if (had.has(name) && !this.#stores.has(name)) return []
      const { emptied, written, deleted } = this.#stores.get(name) ?? noChanges(true)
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
