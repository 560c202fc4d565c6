// Invariant: from its call until its file has changed, a key's last write is in `#latest`, where reads look first.
import { join } from 'node:path'
import limits from '../../../limits.json'
import type { Coder } from '../../encoding/codec/index.js'
import { about, CairnError, messageOf } from '../../util/errors.js'
import { mapInSlices } from '../../util/event-loop.js'
import { sortInSlices } from '../../util/sort.js'
import { anything, checkOptions } from '../../util/options.js'
import { keysRules } from '../../util/rules.js'
import { syncDirectory } from '../../util/sync-directory.js'
import { WriteOrder } from '../../util/write-order.js'
import { coalesce } from './coalesce.js'
import { coderFor } from './coders.js'
import { fileSystemError, listFiles, readFile, removeFile, replaceFile } from './disk.js'
import { keyOf, nameOf } from './names.js'
import { Semaphore } from './semaphore.js'
import type { Directory } from './types.js'

interface PendingWrite {
  /** `undefined` for a delete. */
  bytes: Buffer | undefined
  started: boolean
  /** Resolves once the change is durable: for a delete, to whether there was a file. */
  readonly synced: Promise<boolean>
}

interface CallOptions {
  codec?: unknown
}

// File descriptors belong to the process, so all directories share these limits. Reads never wait for writes.
const writeSlots = new Semaphore(16)
const readSlots = new Semaphore(8)
const syncSlots = new Semaphore(4)

const callRules = { codec: anything }

export class FileStore implements Directory {
  readonly path: string
  readonly #extension: string
  readonly #coder: Coder
  readonly #sync = coalesce(() => syncSlots.run(() => syncDirectory(this.path)))
  readonly #order = new WriteOrder()
  readonly #latest = new Map<string, PendingWrite>()
  readonly #unsynced = new Set<Promise<unknown>>()
  #pendingBytes = 0
  #closed = false

  constructor(path: string, extension: string, coder: Coder) {
    this.path = path
    this.#extension = extension
    this.#coder = coder
  }

  pathOf(key: string): string {
    return join(this.path, nameOf(key, this.#extension))
  }

  async get<Value>(key: string, options?: CallOptions): Promise<Value | undefined> {
    const coder = this.#coderOf('get', options)
    const path = this.pathOf(key)
    const pending = this.#latest.get(key)
    const bytes = pending ? pending.bytes : await read(path, readFile, key)
    if (bytes === undefined) return undefined
    try {
      return coder.decode(bytes, 0, bytes.length, 0) as Value
    } catch (cause) {
      const message = `could not decode ${path} (${messageOf(cause)}); mend it, or pass the codec that wrote it`
      throw new CairnError('DECODE_FAILED', message, { cause, key })
    }
  }

  async put(key: string, value: unknown, options?: CallOptions): Promise<void> {
    const coder = this.#coderOf('put', options)
    const path = this.pathOf(key)
    const bytes = encode(coder, key, value)
    const last = this.#latest.get(key)
    // If the key's last put has not begun, it writes this newer value instead of its own.
    const replaced = last?.started === false ? last.bytes : undefined
    const total = this.#pendingBytes + bytes.length - (replaced?.length ?? 0)
    if (total > limits.pendingBytes) {
      const facts = `${total} bytes would wait for the disk and the limit is ${limits.pendingBytes}`
      throw new CairnError('OVERLOADED', `${facts}; await earlier writes or flush(), then put again`, { key })
    }
    this.#pendingBytes = total
    if (last && replaced) last.bytes = bytes
    await (last && replaced ? last : this.#enqueue(key, path, bytes)).synced
  }

  async delete(key: string): Promise<boolean> {
    this.#checkOpen()
    return this.#enqueue(key, this.pathOf(key), undefined).synced
  }

  async keys(options?: { prefix?: string }): Promise<string[]> {
    this.#checkOpen()
    checkOptions('keys', options, keysRules)
    const prefix = options?.prefix ?? ''
    // Copied before the listing, or a file that is renamed meanwhile could be missing from both.
    const pending = [...this.#latest]
    const keys = new Set<string>()
    await mapInSlices(await read(this.path, listFiles), (name) => {
      const key = keyOf(name, this.#extension)
      if (key !== undefined) keys.add(key)
    })
    for (const [key, { bytes }] of pending) {
      if (bytes) keys.add(key)
      else keys.delete(key)
    }
    const wanted = [...keys].filter((key) => key.startsWith(prefix))
    const encoded = await mapInSlices(wanted, (key) => Buffer.from(key))
    return mapInSlices(await sortInSlices(encoded, Buffer.compare), String)
  }

  async flush(): Promise<void> {
    this.#checkOpen()
    await this.#drain()
  }

  close(): Promise<void> {
    this.#closed = true
    return this.#drain()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  async #drain(): Promise<void> {
    for (const result of await Promise.allSettled(this.#unsynced)) {
      if (result.status === 'rejected') throw result.reason
    }
  }

  #checkOpen(): void {
    if (this.#closed)
      throw new CairnError('CLOSED', `${this.path} is closed; open it again with openDirectory`)
  }

  #coderOf(call: string, options: CallOptions | undefined): Coder {
    this.#checkOpen()
    checkOptions(call, options, callRules)
    return options?.codec === undefined ? this.#coder : coderFor(options.codec)
  }

  #enqueue(key: string, path: string, bytes: Buffer | undefined): PendingWrite {
    // The write starts in a microtask, so that later puts of this tick can replace its bytes.
    const applied = this.#order.run(this.path, [key], () =>
      Promise.resolve().then(() => writeSlots.run(() => this.#apply(key, path, write))),
    )
    const synced: Promise<boolean> = applied
      .then((existed) => this.#sync().then(() => existed))
      .catch((cause: unknown) =>
        Promise.reject(about(fileSystemError(bytes ? 'write' : 'delete', path, cause), { key })),
      )
      .finally(() => this.#unsynced.delete(synced))
    const write: PendingWrite = { bytes, started: false, synced }
    this.#latest.set(key, write)
    this.#unsynced.add(synced)
    return write
  }

  async #apply(key: string, path: string, write: PendingWrite): Promise<boolean> {
    write.started = true
    try {
      if (!write.bytes) return await removeFile(path)
      await replaceFile(path, write.bytes)
      return true
    } finally {
      this.#pendingBytes -= write.bytes?.length ?? 0
      if (this.#latest.get(key) === write) this.#latest.delete(key)
    }
  }
}

function encode(coder: Coder, key: string, value: unknown): Buffer {
  try {
    return Buffer.from(coder.encode(value))
  } catch (error) {
    throw about(error, { key })
  }
}

async function read<Result>(
  path: string,
  step: (path: string) => Promise<Result>,
  key?: string,
): Promise<Result> {
  try {
    return await readSlots.run(() => step(path))
  } catch (cause) {
    throw about(fileSystemError('read', path, cause), { key })
  }
}
