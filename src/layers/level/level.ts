import { type AbstractDatabaseOptions, AbstractLevel, type AbstractOpenOptions } from 'abstract-level'
import { mapInSlices, paced } from '../../util/event-loop.js'
import { checkOptions } from '../../util/options.js'
import {
  type AdapterOptions,
  adapterRules,
  type Attachment,
  checkSource,
  isDatabase,
  type AdapterSource,
} from '../shared/attachment.js'
import type { AdapterStore } from '../shared/adapter-store.js'
import { withInherited } from '../shared/class-members.js'
import { deleteEach } from '../shared/delete-each.js'
import { openForLevel } from './open.js'
import {
  bufferOf,
  type BytesStore,
  LevelIterator,
  rangeOf,
  type RangeOptions,
  type ReadOptions,
  Snapshot,
} from './reading.js'

/** Level's own options, and where the data goes. */
export interface CairnLevelOptions<K = string, V = string>
  extends AbstractDatabaseOptions<K, V>, AdapterOptions {}

const manifest = {
  encodings: { buffer: true },
  has: true,
  getSync: true,
  implicitSnapshots: true,
  explicitSnapshots: true,
  createIfMissing: true,
  errorIfExists: true,
}

/** The keys as they are now, since the caller may reuse their buffers. One buffer is far quicker to make than many. */
function copiesOf(keys: Buffer[]): Iterable<Buffer> {
  const [bytes, lengths] = [Buffer.concat(keys), keys.map((key) => key.length)]
  return (function* () {
    let at = 0
    for (const length of lengths) yield bytes.subarray(at, (at += length))
  })()
}

/** An `abstract-level` database in one store, on any engine but PostgreSQL. */
export class CairnLevel<K = string, V = string> extends AbstractLevel<Buffer | Uint8Array | string, K, V> {
  /** The path passed to the constructor, or `undefined` if a database was passed. */
  readonly location: string | undefined
  readonly #source: AdapterSource
  readonly #options: AdapterOptions & { store: string }
  /** Level calls nothing that needs this until `_open` has succeeded. */
  #attachment!: Attachment<Uint8Array, Uint8Array>

  /** `source` is a directory, or a database, which `close` leaves open. */
  constructor(source: AdapterSource, options?: CairnLevelOptions<K, V>) {
    const { store = 'level', openOptions, keyEncoding, valueEncoding, ...rest } = options ?? {}
    checkOptions('CairnLevel', { store, openOptions }, adapterRules)
    checkSource('CairnLevel', source, { openOptions })
    // The encodings are read by name, since they may be getters.
    super(manifest, { ...rest, keyEncoding, valueEncoding })
    this.location = isDatabase(source) ? undefined : String(source)
    this.#source = source
    // Level's snapshots and iterators last until they are closed.
    const idleTimeout = openOptions?.idleTimeout ?? Infinity
    this.#options = { store, openOptions: withInherited({ ...openOptions, idleTimeout }, openOptions) }
  }

  /** @internal */
  async _open(options: AbstractOpenOptions): Promise<void> {
    this.#attachment = await openForLevel(this.#source, this.#options, options)
  }

  /** @internal */
  _close(): Promise<void> {
    return this.#attachment.close()
  }

  /** @internal */
  _getSync(key: Buffer, options: ReadOptions): Buffer | undefined {
    const value = (options.snapshot?.store ?? this.#store).getSync(key)
    return value && bufferOf(value)
  }

  /** @internal */
  async _get(key: Buffer, options: ReadOptions): Promise<Buffer | undefined> {
    return paced(this._getSync(key, options))
  }

  /** @internal */
  async _has(key: Buffer, options: ReadOptions): Promise<boolean> {
    return paced((options.snapshot?.store ?? this.#store).hasSync(key))
  }

  /** @internal */
  _getMany(keys: Buffer[], options: ReadOptions): Promise<(Buffer | undefined)[]> {
    return this.#onSnapshot(options, (store) =>
      mapInSlices(copiesOf(keys), (key) => {
        const value = store.getSync(key)
        return value && bufferOf(value)
      }),
    )
  }

  /** @internal */
  _hasMany(keys: Buffer[], options: ReadOptions): Promise<boolean[]> {
    return this.#onSnapshot(options, (store) => mapInSlices(copiesOf(keys), (key) => store.hasSync(key)))
  }

  /** @internal */
  _put(key: Buffer, value: Buffer): Promise<void> {
    return this._batch([{ type: 'put', key, value }])
  }

  /** @internal */
  _del(key: Buffer): Promise<void> {
    return this._batch([{ type: 'del', key }])
  }

  /** @internal */
  async _batch(
    operations: ({ type: 'put'; key: Buffer; value: Buffer } | { type: 'del'; key: Buffer })[],
  ): Promise<void> {
    // Copied, since the write may have to wait its turn while the caller reuses its buffers.
    await this.#writer.batch(
      operations.map((op) =>
        op.type === 'put'
          ? { type: 'put', key: Buffer.from(op.key), value: Buffer.from(op.value) }
          : { type: 'delete', key: Buffer.from(op.key) },
      ),
    )
  }

  /** @internal */
  async _clear(options: RangeOptions): Promise<void> {
    const { limit, reverse, snapshot } = options
    const range = rangeOf(options)
    if (limit < 0 && !snapshot)
      return this.#writer.clear(Object.values(range).some(Boolean) ? range : undefined)
    const scan = { ...range, reverse, limit: limit < 0 ? Infinity : limit }
    await this.#onSnapshot(options, (store) =>
      this.#writer.run(undefined, () => deleteEach(this.#store, store.keys(scan))),
    )
  }

  /** @internal */
  _iterator(options: RangeOptions): LevelIterator {
    return new LevelIterator(this, this.#store, options)
  }

  /** @internal */
  _snapshot(options: object): Snapshot {
    return new Snapshot(this.#store, options)
  }

  get #writer(): AdapterStore<Uint8Array, Uint8Array> {
    return this.#attachment.writer
  }

  get #store(): BytesStore {
    return this.#writer.store
  }

  async #onSnapshot<T>({ snapshot }: ReadOptions, read: (store: BytesStore) => T | Promise<T>): Promise<T> {
    if (snapshot) return paced(read(snapshot.store))
    await using tx = this.#store.database.beginSync({ readOnly: true })
    return await paced(read(this.#store.in(tx)))
  }
}
