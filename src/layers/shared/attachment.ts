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
import { AdapterStore } from './adapter-store.js'

/** A directory or URL, which the adapter opens and closes, or a database, which it leaves open. */
export type AdapterSource = string | URL | Database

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
  readonly writer: AdapterStore<Value, K>
  /** Waits for the writes that were accepted, then closes the database if the adapter opened it. */
  close(): Promise<void>
}

export async function attach<Value, K extends Key>(
  source: AdapterSource,
  options: AdapterOptions & { store: string },
  storeOptions: StoreOptions<Value, K>,
): Promise<Attachment<Value, K>> {
  const db = isDatabase(source) ? source : await open(source, options.openOptions)
  const release = async (): Promise<void> => (db === source ? undefined : db.close())
  try {
    const writer = new AdapterStore<Value, K>(await db.store<Value, K>(options.store, storeOptions))
    return { writer, close: () => Promise.resolve(writer.settled()).then(release) }
  } catch (error) {
    await release()
    throw error
  }
}

/** Attaches at the first use. After a failure, such as `LOCKED`, the next use tries again. */
export class LazyAttachment<K extends Key> {
  readonly #attach: () => Promise<Attachment<unknown, K>>
  readonly #inFlight = new Set<Promise<unknown>>()
  #attached: Promise<Attachment<unknown, K>> | undefined
  #closed: Promise<void> | undefined

  constructor(source: AdapterSource, options: AdapterOptions & { store: string }) {
    // The codec is stated, so that a store whose codec would change the values is refused.
    this.#attach = () => attach(source, options, { codec: 'msgpack' })
  }

  /** Starts each `work` in the order of the calls. */
  async use<T>(work: (writer: AdapterStore<unknown, K>) => T | Promise<T>): Promise<T> {
    if (this.#closed) throw new CairnError('CLOSED', 'the adapter is closed; make a new one')
    this.#attached ??= this.#attach().catch((error: unknown) => {
      this.#attached = undefined
      throw error
    })
    const done = this.#attached.then(({ writer }) => work(writer))
    this.#inFlight.add(done)
    try {
      return await done
    } finally {
      this.#inFlight.delete(done)
    }
  }

  close(): Promise<void> {
    return (this.#closed ??= Promise.allSettled(this.#inFlight).then(async () =>
      (await this.#attached)?.close(),
    ))
  }
}
