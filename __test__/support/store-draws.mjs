// Random ops and indexes for the model-based test. Few keys and values, so that they collide.
import { times } from './checks.mjs'

const KEYS = ['a', 'b', 'c', 'x', 'y', 'z']
const MAILS = ['p', 'P', 'q', 'Q', 'r', 's', 't', 'u']

const lowerMail = ({ mail }) => mail?.toLowerCase()
const halfSize = ({ size }) => (size === undefined ? undefined : size >> 1)
function fussySize({ size }) {
  if (size === 0) throw new Error('too small')
  return size
}
const SOURCES = {
  mail: [{ on: 'mail' }, { on: 'mail' }, { on: lowerMail }, { on: lowerMail }, { on: ['mail', 'size'] }],
  size: [{ on: 'size' }, { on: halfSize }, { on: fussySize }],
  tags: [
    { on: 'tags', multi: true },
    { on: ({ tags }) => tags?.slice(0, 1), multi: true },
  ],
}
export const INDEX_NAMES = Object.keys(SOURCES)

export function drawsFrom({ below, pick }) {
  let version = 0
  const key = () => pick(KEYS)
  const value = () => {
    const all = { mail: pick(MAILS), size: below(8), tags: times(below(3), () => below(9)) }
    return Object.fromEntries(Object.entries(all).filter(() => below(5) > 0))
  }
  const put = (at = key()) => ({ kind: 'put', key: at, value: value() })

  /** `committed` supplies the versions that conditional writes name. */
  function op(committed, at = key()) {
    const ifVersion = pick([
      null,
      committed.records.get(at)?.version ?? null,
      committed.records.get(key())?.version ?? 1,
    ])
    return pick([
      () => put(at),
      () => put(at),
      () => put(at),
      () => ({ ...put(at), ifVersion }),
      () => ({ kind: 'putMany', entries: times(1 + below(3), () => [key(), value()]) }),
      () => ({ kind: 'update', key: at, value: value() }),
      () => ({ kind: 'delete', key: at, ifVersion: pick([undefined, undefined, ifVersion]) }),
      () => ({ kind: 'expire', key: at }),
      () =>
        pick([
          { kind: 'get', key: at },
          { kind: 'get', key: at },
          { kind: 'lookup', index: pick(INDEX_NAMES) },
        ]),
      () =>
        pick([put(at), { kind: 'clear', range: pick([undefined, { prefix: at }, { gte: 'b', lt: 'y' }]) }]),
    ])()
  }

  /** Each has a higher version than all before it. */
  const index = (name) => ({
    name,
    ...pick(SOURCES[name]),
    unique: below(name === 'mail' ? 4 : 2) > 0,
    version: ++version,
  })

  return { below, pick, key, put, op, index }
}
