import type { Description, Key, LoggedChange } from '../../db/index.js'
import { idOf } from '../shared/key-id.js'
import { streamOf } from '../shared/streams.js'
import { mirrorRecord } from './record.js'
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

  add(store: string, { op, key, value, expiresAt, storeVersion }: LoggedChange): void {
    const changes = (key !== undefined && this.#stores.get(store)) || noChanges(key === undefined)
    this.#stores.set(store, changes)
    if (key === undefined) return
    const id = idOf(key)
    this.#bytes += 64 + id.length + estimateBytes(value)
    changes.written.delete(id)
    changes.deleted.delete(id)
    if (op === 'insert' || op === 'update')
      changes.written.set(id, mirrorRecord(key, value, expiresAt, storeVersion))
    else changes.deleted.set(id, key)
  }

  /**
   * The batches that take a backend from the stores `before` to `after`. The change log does not report new stores.
   * `sources` gives, for each store that the backend has already, the name that it has there.
   */
  toBatches(before: Description[], after: Description[], sources?: Map<string, string>): StoreBatch[] {
    const [had, has] = [before, after].map((stores) => new Set(stores.map(({ name }) => name)))
    const kept = new Set(sources?.values())
    return [...new Set([...had, ...has, ...this.#stores.keys()])].flatMap((name): StoreBatch[] => {
      if (!has.has(name)) return kept.has(name) ? [] : [dropOf(name)]
      const from = sources ? sources.get(name) : had.has(name) ? name : undefined
      if (from === name && !this.#stores.has(name)) return []
      const { emptied, written, deleted } = this.#stores.get(name) ?? noChanges(false)
      const op = emptied || from === undefined ? 'replace' : 'update'
      const batch: StoreBatch = {
        name,
        op,
        records: streamOf(written.values()),
        deleted: op === 'update' ? [...deleted.values()] : [],
      }
      return [from === undefined || from === name ? batch : { ...batch, from }]
    })
  }
}

export function dropOf(name: string): StoreBatch {
  return { name, op: 'drop', records: streamOf([]), deleted: [] }
}
