// Decides whether a history of appends to lists is strictly serializable.
//
// A transaction is `{ start, end, committed, ops }`, and an op is `['append', key, value]`,
// `['undone', key, value]` for an append in a savepoint that threw, or `['read', key, list]`.
// Values are unique, so the final lists give the order of the writes and a read names its writer.
// What a transaction read must be consistent even if it did not commit.
import { isDeepStrictEqual } from 'node:util'
import { Dependencies } from './histories-graph.mjs'

/** From the strongest claim on: a cycle is named after the last kind of edge that it needs. */
const KINDS = ['write-write', 'write-read', 'read-write', 'real-time']

/** For each value: its writer, whether it took effect, and whether it was that writer's last on the key. */
function indexAppends(history) {
  const appends = new Map()
  for (const [writer, { committed, ops }] of history.entries()) {
    for (const [place, [op, key, value]] of ops.entries()) {
      if (op === 'read') continue
      const isLast = !ops.slice(place + 1).some((later) => later[0] === 'append' && later[1] === key)
      appends.set(value, { writer, key, isKept: committed && op === 'append', isLast })
    }
  }
  return appends
}

/** What a transaction saw of others on each key: its reads, without its own appends. */
function externalReads({ ops }, report) {
  const [own, seen] = [new Map(), new Map()]
  for (const [op, key, value] of ops) {
    const appended = own.get(key) ?? []
    if (op === 'append') own.set(key, [...appended, value])
    if (op !== 'read') continue
    const before = seen.get(key) ?? value.slice(0, Math.max(0, value.length - appended.length))
    if (!isDeepStrictEqual(value, [...before, ...appended])) report('inconsistent read', { key, value, ops })
    seen.set(key, before)
  }
  return seen
}

function checkValues(key, list, appends, report) {
  if (new Set(list).size < list.length) report('duplicated append', { key, list })
  for (const value of list) {
    const append = appends.get(value)
    if (append?.key !== key) report('unwritten value', { key, value })
    else if (!append.isKept) report('aborted read', { key, value })
  }
}

/** Joins transactions through a chain of their ends, which takes three edges each instead of one for each pair. */
function addRealTime(graph, history) {
  const events = history.flatMap(({ start, end }, node) => [
    { at: start, node, isEnd: false },
    { at: end, node, isEnd: true },
  ])
  let latestEnd
  for (const { node, isEnd } of events.toSorted((a, b) => a.at - b.at || a.isEnd - b.isEnd)) {
    const next = isEnd ? history.length + node : node
    if (latestEnd !== undefined) graph.add(latestEnd, next, 'real-time')
    if (!isEnd) continue
    graph.add(node, next, 'real-time')
    latestEnd = next
  }
}

/** Gives `{ anomaly, ...facts }` for each fault of `history`. `final` maps each key to its list afterwards. */
export function findAnomalies(history, final) {
  const found = []
  const report = (anomaly, facts) => found.push({ anomaly, ...facts })
  const [appends, graph] = [indexAppends(history), new Dependencies()]
  const writerOf = (value) => appends.get(value)?.writer
  const order = (from, to, kind) => from !== undefined && to !== undefined && graph.add(from, to, kind)

  for (const [key, list] of final) {
    checkValues(key, list, appends, report)
    list.forEach((value, place) => order(writerOf(list[place - 1]), writerOf(value), 'write-write'))
  }
  for (const [value, { key, isKept }] of appends) {
    if (isKept && !final.get(key)?.includes(value)) report('lost append', { key, value })
  }
  for (const [reader, transaction] of history.entries()) {
    for (const [key, list] of externalReads(transaction, report)) {
      const whole = final.get(key) ?? []
      checkValues(key, list, appends, report)
      if (appends.get(list.at(-1))?.isLast === false) report('intermediate read', { key, list })
      if (list.some((value, place) => value !== whole[place])) {
        report('diverging read', { key, list, whole })
        continue
      }
      if (writerOf(list.at(-1)) === reader) report('inconsistent read', { key, list, ops: transaction.ops })
      order(writerOf(list.at(-1)), reader, 'write-read')
      order(reader, writerOf(whole[list.length]), 'read-write')
    }
    for (const key of new Set(transaction.ops.map((op) => op[1]))) {
      const made = transaction.ops.filter((op) => op[0] === 'append' && op[1] === key).map((op) => op[2])
      const stored = (final.get(key) ?? []).filter((value) => made.includes(value))
      if (stored.length === made.length && !isDeepStrictEqual(stored, made)) {
        report('reordered appends', { key, made, stored })
      }
    }
  }
  addRealTime(graph, history)

  for (const [place, kind] of KINDS.entries()) {
    const cycle = graph.findCycle(KINDS.slice(0, place + 1))
    if (!cycle) continue
    const members = cycle.filter(({ from }) => from < history.length)
    report(`${kind} cycle`, { cycle: members.map((edge) => ({ ...history[edge.from], leftBy: edge.kind })) })
    break
  }
  return found
}
