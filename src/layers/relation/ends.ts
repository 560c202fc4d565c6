// The stores at the ends of a relation. The database names them, so this handle may never have opened them.
import {
  CairnError,
  decodeKey,
  type Description,
  encodeKey,
  type Key,
  type KeyPart,
  type Store,
  type Transaction,
} from '../../db/index.js'
import { AS_OPENED } from '../../util/as-opened.js'
import { mapInSlices } from '../../util/event-loop.js'
import { findNamed } from '../shared/aliases.js'
import { codecOf } from '../shared/open-described.js'
import type { Edges, Node } from './edges.js'

/** The records of a store below a prefix. */
export interface EndLocation {
  store: string
  prefix: readonly KeyPart[]
}

export interface End extends EndLocation {
  /** The store that the caller passed for this end, with its codec, key and schema. */
  given?: Store
}

export function locationOf(store: Pick<Store, 'name' | 'prefix'>): EndLocation {
  return { store: store.name, prefix: store.prefix }
}

export function isSameLocation(a: EndLocation, b: EndLocation): boolean {
  return a.store === b.store && a.prefix.length === b.prefix.length && startsWith(a.prefix, b.prefix)
}

function startsWith(parts: readonly KeyPart[], prefix: readonly KeyPart[]): boolean {
  if (prefix.length === 0) return true
  return Buffer.compare(encodeKey(parts.slice(0, prefix.length)), encodeKey(prefix)) === 0
}

/** The parts of a key that follow `prefix`, or `undefined` if the key is not under that prefix. */
export function stripPrefix(parts: readonly KeyPart[], prefix: readonly KeyPart[]): KeyPart[] | undefined {
  return parts.length > prefix.length && startsWith(parts, prefix) ? parts.slice(prefix.length) : undefined
}

export function partsOf(node: Node): readonly KeyPart[] {
  const key = decodeKey(node)
  return Array.isArray(key) ? key : [key as KeyPart]
}

/** Opens a store without its codec's code. With a custom codec, the result can list and delete but not read values. */
export async function openByName(
  tx: Transaction,
  catalog: Description[],
  name: string,
  version: number | 'any' = 'any',
): Promise<Store> {
  const description = findNamed(catalog, name)
  const refuse = (): never => {
    throw new Error(`open ${JSON.stringify(name)} with its codec, and pass it to the relation as from or to`)
  }
  if (description)
    return tx.store(name, {
      codec: codecOf(description, { encode: refuse, decode: refuse }),
      mustExist: true,
      version,
    })
  throw new CairnError('STORE_NOT_FOUND', `there is no store named ${JSON.stringify(name)}; open it first`, {
    store: name,
  })
}

export function readRecords(edges: Edges, from: Node): Promise<[Key, unknown][]> {
  const end = edges.definition.to
  if (!end) {
    const option = edges.flipped ? 'from' : 'to'
    throw new CairnError(
      'INVALID_OPTION',
      `the relation ${JSON.stringify(edges.store.name)} has no ${option} store to read records from; read its keys, or use a relation that has one`,
      { store: edges.store.name },
    )
  }
  return edges.store.view(async (tx) => {
    const keys = await edges.in(tx).targets(from)
    if (keys.length === 0) return []
    const values = await (end.given?.in(tx) ?? (await openEnd(tx, edges, end))).getMany(keys)
    // Inside a transaction, a delete that was not awaited may come between the two reads.
    const records = await mapInSlices(keys.keys(), (at): [Key, unknown] => [keys[at], values[at]])
    return records.filter(([, value]) => value !== undefined)
  })
}

async function openEnd(tx: Transaction, edges: Edges, { store, prefix }: EndLocation): Promise<Store> {
  const catalog = await tx.describe()
  // The store may have been renamed since the relation was opened.
  const end = findNamed(catalog, edges.store.name)?.[edges.flipped ? 'from' : 'to']
  const whole = await openByName(tx, catalog, end?.store ?? store, AS_OPENED)
  return prefix.length === 0 ? whole : whole.under(...prefix)
}
