// The writes of a relation. Each function may throw; `Relation` turns that into a rejection.
import { encodeKey, type Key, type TtlOptions } from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { copyData } from '../../util/clone.js'
import { CairnError } from '../../util/errors.js'
import { isTurnDue, mapInSlices, nextTurn } from '../../util/event-loop.js'
import {
  anything,
  checkIterable,
  invalidOption,
  isObject,
  duration,
  orNull,
  show,
} from '../../util/options.js'
import { deleteEach } from '../shared/delete-each.js'
import { idOfEncoded } from '../shared/key-id.js'
import { copyRows, type EdgeKey, type Edges, type EdgeStore, type Node, type EdgeRow } from './edges.js'
import { toStored } from './payload.js'

const EDGES_PER_PUT = 1000

function listOf(call: string, what: string, items: unknown): unknown[] {
  checkIterable(call, what, items)
  return [...(items as Iterable<unknown>)]
}

/** A checked copy of the options. */
export function ttlOptionsOf(call: string, options: TtlOptions | undefined): TtlOptions | undefined {
  return options === undefined
    ? undefined
    : checkedOptions(call, options, { ttl: orNull(duration), expiresAt: anything })
}

export function rowOf(edges: Edges, from: unknown, to: unknown, payload: unknown): EdgeRow {
  const [source, target] = [encodeKey(from as Key), encodeKey(to as Key)]
  return [source, target, toStored(payload, edges.store.name, edges.orient(source, target))]
}

/** A misspelt `payload` must not pass for an edge without one. */
function fieldsOf(call: string, edge: unknown, expected: string): Record<string, unknown> {
  const isKnown = (field: string): boolean => field === 'from' || field === 'to' || field === 'payload'
  if (isObject(edge) && Object.keys(edge).every(isKnown)) return edge
  throw invalidOption(`${call} got ${show(edge)} as an edge; each must be ${expected}`)
}

export function rowsOf(edges: Edges, call: string, given: unknown): EdgeRow[] {
  return listOf(call, 'edges', given).map((edge) => {
    const { from, to, payload } = fieldsOf(call, edge, '{ from, to } or { from, to, payload }')
    return rowOf(edges, from, to, payload)
  })
}

function put(
  edges: Edges,
  store: EdgeStore,
  rows: EdgeRow[],
  options: TtlOptions | undefined,
): Promise<void> {
  const entries = rows.flatMap(([from, to, stored]) =>
    edges.keysOf(from, to).map((key): [EdgeKey, unknown] => [key, stored]),
  )
  return entries.length === 1 ? store.put(...entries[0], options) : store.putMany(entries, options)
}

/** Like `put`, for a transaction's own rows, in calls that each hold the event loop briefly. */
async function putInSlices(inside: Edges, rows: EdgeRow[], options: TtlOptions | undefined): Promise<void> {
  for (let at = 0; at < rows.length; at += EDGES_PER_PUT) {
    await put(inside, inside.store, rows.slice(at, at + EDGES_PER_PUT), options)
    if (isTurnDue()) await nextTurn()
  }
}

export function add(edges: Edges, rows: EdgeRow[], options: TtlOptions | undefined): Promise<void> {
  return edges.blindWrite((store, ownRows) => put(edges, store, ownRows, options), rows)
}

export function remove(edges: Edges, rows: EdgeRow[]): Promise<number> {
  const keys = rows.flatMap(([from, to]) => edges.keysOf(from, to))
  return edges.blindWrite((store) => store.deleteMany(keys))
}

export function removeFrom(edges: Edges, from: Node): Promise<void> {
  if (!edges.flipped && !edges.definition.twoWay)
    return edges.blindWrite((store) => store.clear({ prefix: [from] }))
  return edges.rewrite(from, async (inside) => {
    await deleteEach(inside.store, storedKeysFrom(inside, from))
  })
}

/** The stored keys of the edges of `from` whose targets `isDropped` accepts. */
async function* storedKeysFrom(
  edges: Edges,
  from: Node,
  isDropped: (to: Node) => boolean = () => true,
): AsyncGenerator<EdgeKey> {
  for await (const key of edges.keys(from)) {
    const to = edges.targetOf(key)
    if (isDropped(to)) yield* edges.keysOf(from, to)
  }
}

export function replace(edges: Edges, source: Key, targets: unknown, options?: TtlOptions): Promise<void> {
  const from = encodeKey(source)
  const wanted = new Map<string, { row: EdgeRow; bare: boolean }>()
  for (const target of listOf('replace', 'targets', targets)) {
    const bare = !isObject(target) || ArrayBuffer.isView(target)
    const { to, payload } = bare
      ? { to: target, payload: undefined }
      : fieldsOf('replace', target, 'a key or { to, payload }')
    const [row] = copyRows([rowOf(edges, source, to, payload)])
    wanted.set(idOfEncoded(row[1]), { row, bare })
  }
  return edges.rewrite(from, async (inside) => {
    const kept = new Set<string>()
    const isDropped = (to: Node): boolean => {
      const id = idOfEncoded(to)
      if (wanted.get(id)?.bare) kept.add(id)
      return !wanted.has(id)
    }
    await deleteEach(inside.store, storedKeysFrom(inside, from, isDropped))
    const rows = await mapInSlices(wanted, ([id, { row }]) => (kept.has(id) ? undefined : row))
    await putInSlices(
      inside,
      rows.filter((row) => row !== undefined),
      options,
    )
  })
}

export function addNew(
  edges: Edges,
  source: Key,
  values: unknown,
  payload: unknown,
  options: TtlOptions | undefined,
): Promise<Key[]> {
  const targets = edges.definition.to?.given
  if (!targets) {
    const option = edges.flipped ? 'from' : 'to'
    const message = `addNew needs the store to insert into; open the relation with the option ${option}`
    throw new CairnError('INVALID_OPTION', message, { store: edges.store.name })
  }
  const from = encodeKey(source)
  const records = listOf('addNew', 'values', values).map((value) => copyData(value))
  const stored = copyData(toStored(payload, edges.store.name))
  return edges.withRecords(async (inside, tx) => {
    const keys: Key[] = []
    for (const record of records) keys.push(await targets.in(tx).insert(record))
    const rows = await mapInSlices(keys, (key): EdgeRow => [from, encodeKey(key), stored])
    await putInSlices(inside, rows, options)
    return keys
  })
}
