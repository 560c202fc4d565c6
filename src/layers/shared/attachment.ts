// Ties an adapter to its store, and closes the database only if the adapter opened it.
import {
  CairnError,
  type Database,
  type Key,
  open,
  type OpenOptions,
  type StoreOptions,
} from '../../db/index.js'
import { checkArgument, invalidOption, name, object, rule, type Rules } from '../../util/options.js'
import { databaseRule, pathRule } from '../../util/rules.js'
import { Writer } from './writer.js'

/** A directory or URL, which the adapter opens and closes, or a database, which it leaves open. */
export type Source = string | URL | Database

/** The options that every adapter has. */
export interface AdapterOptions {
  /** The store that holds the data. By default `'level'`, `'keyv'` or `'unstorage'`. */
  store?: string
  /** Passed to `open`, when the adapter is given a path. */
  openOptions?: Omit<OpenOptions, 'path'>
}

export const adapterRules: Rules<AdapterOptions> = { store: name, openOptions: object }

export function isDatabase(value: unknown): value is Database {
  return databaseRule.accepts(value)
}

const sourceRule = rule(
  `${pathRule.wants}, or ${databaseRule.wants}`,
  (value) => pathRule.accepts(value) || isDatabase(value),
)

export function checkSource(call: string, source: unknown, options: AdapterOptions | undefined): void {
  checkArgument(`the first argument of ${call}`, source, sourceRule)
  if (isDatabase(source) && options?.openOptions !== undefined)
    throw invalidOption(`${call} got a database that is open already; pass openOptions to open instead`)
}

export interface Attachment<Value, K extends Key> {
  readonly writer: Writer<Value, K>
  /** Waits for the writes that were accepted, and lets go. */
  close(): Promise<void>
}

export async function attach<Value, K extends Key>(
  source: Source,
  options: AdapterOptions & { store: string },
  storeOptions: StoreOptions<Value, K>,
): Promise<Attachment<Value, K>> {
  const db = isDatabase(source) ? source : await open(source, options.openOptions)
  const release = async (): Promise<void> => (db === source ? undefined : db.close())
  try {
    const writer = new Writer<Value, K>(await db.store<Value, K>(options.store, storeOptions))
    return { writer, close: () => writer.idle().then(release) }
  } catch (error) {
    await release()
    throw error
  }
}

/** Attaches at the first use. After a failure, such as `LOCKED`, the next use tries again. */
export class LazyAttachment<K extends Key> {
  readonly #attach: () => Promise<Attachment<unknown, K>>
  readonly #working = new Set<Promise<unknown>>()
  #attached: Promise<Attachment<unknown, K>> | undefined
  #closed: Promise<void> | undefined

  constructor(source: Source, options: AdapterOptions & { store: string }) {
    // Named, because a store made with another codec would not give back every value as it was put.
    this.#attach = () => attach(source, options, { codec: 'msgpack' })
  }

  /** Starts each `work` in the order of the calls. */
  async use<T>(work: (writer: Writer<unknown, K>) => T | Promise<T>): Promise<T> {
    if (this.#closed) throw new CairnError('CLOSED', 'the adapter is closed; make a new one')
    this.#attached ??= this.#attach().catch((error: unknown) => {
      this.#attached = undefined
      throw error
    })
    const done = this.#attached.then(({ writer }) => work(writer))
    this.#working.add(done)
    try {
      return await done
    } finally {
      this.#working.delete(done)
    }
  }

  close(): Promise<void> {
    return (this.#closed ??= Promise.allSettled(this.#working).then(async () =>
      (await this.#attached)?.close(),
    ))
  }
}
