// What the documentation says of one store with indexes, and of a transaction on it, in plain JavaScript.
//
// An outcome is `{ answer }` or `{ errors }`. Where several refusals apply, any of `errors` may be given.
import { isDeepStrictEqual } from 'node:util'
import { compareKeys, inRange } from './model.mjs'

export const STORE = 'people'

const refusal = (code, fields) => ({ code, store: STORE, ...fields })
const isComputed = ({ on }) => typeof on === 'function'

/** Whether records may be pending in `index` that a handle which has declared those in `known` cannot work out. */
export const mayBeUnready = (index, known) => isComputed(index) && !index.unique && !known.has(index)

/** The values under which `index` files a record. Throws if its function does. */
function valuesOf(index, value) {
  const { on, multi } = index
  if (Array.isArray(on)) return on.every((field) => field in value) ? [on.map((field) => value[field])] : []
  const found = isComputed(index) ? on(value) : value[on]
  if (found === undefined) return []
  return multi ? [...new Set(found)] : [found]
}

function canIndex(index, value) {
  try {
    valuesOf(index, value)
    return true
  } catch {
    return false
  }
}

function mayAgree(a, b) {
  if (!a.errors || !b.errors) return isDeepStrictEqual(a, b)
  return a.errors.some((error) => b.errors.some((other) => isDeepStrictEqual(error, other)))
}

/** Whether an op's answer depends on what is stored. */
export const reads = ({ kind, ifVersion }) =>
  !['put', 'putMany', 'clear'].includes(kind) || ifVersion !== undefined

export class StoreModel {
  /** A record is `{ value, expires, version }`, and has no version until it has been seen committed. */
  constructor(records = [], indexes = []) {
    this.records = new Map(records)
    this.indexes = new Map(indexes)
  }

  copy() {
    return new StoreModel(this.records, this.indexes)
  }

  entries() {
    return [...this.records].map(([key, { value }]) => [key, value]).toSorted(([a], [b]) => compareKeys(a, b))
  }

  /** The `[value, key]` rows of an index, in its order. */
  rowsOf(index) {
    return this.entries()
      .flatMap(([key, value]) =>
        (canIndex(index, value) ? valuesOf(index, value) : []).map((each) => [each, key]),
      )
      .toSorted(([a], [b]) => compareKeys(a, b))
  }

  /** The version of an index that answers a handle which has declared those in `known`. */
  meant(name, known) {
    const current = this.indexes.get(name)
    const own = [...known].filter((index) => index.name === name).toSorted((a, b) => b.version - a.version)
    if (!current || own.includes(current)) return current
    return own.find(({ version }) => version < current.version) ?? current
  }

  /** Why these records cannot have `index`. */
  objectionsTo(index) {
    const rows = index.unique ? this.rowsOf(index) : []
    const shared = rows.filter(([value, key]) =>
      rows.some(([other, its]) => its !== key && compareKeys(value, other) === 0),
    )
    const refused = this.entries().filter(([, value]) => !canIndex(index, value))
    return [
      ...shared.map(([, key]) => refusal('UNIQUE_VIOLATION', { index: index.name, key })),
      ...refused.map(([key]) => refusal('INVALID_VALUE', { index: index.name, key })),
    ]
  }

  /** Why the records that have been written cannot be committed. */
  violations() {
    return [...this.indexes.values()]
      .filter(({ unique }) => unique)
      .flatMap((index) => this.objectionsTo(index))
      .filter(({ key }) => this.records.get(key).version === undefined)
  }

  /** Applies an op for a handle that has declared the indexes in `known`. `wrote` says whether it changed anything. */
  apply(op, known) {
    const { kind, key, ifVersion } = op
    const record = this.records.get(key)
    const stale =
      ifVersion !== undefined && ifVersion !== (record ? record.version : null)
        ? [refusal('VERSION_MISMATCH', { key })]
        : []
    const put = (entries, errors, answer, expires = false) => {
      errors = [...errors, ...entries.flatMap((entry) => this.#refusalsOf(entry, known))]
      if (errors.length > 0) return { errors }
      for (const [each, value] of entries) this.records.set(each, { value, expires })
      return { answer, wrote: true }
    }
    switch (kind) {
      case 'get':
        return { answer: record?.value }
      case 'lookup': {
        const index = this.meant(op.index, known)
        if (!index) return { errors: [refusal('INDEX_NOT_FOUND', { index: op.index })] }
        return { answer: this.rowsOf(index).map((row) => row[1]), mayBeUnready: mayBeUnready(index, known) }
      }
      case 'put':
        return put([[key, op.value]], stale)
      case 'putMany':
        return put(op.entries, [])
      case 'update': {
        if (!record) return { errors: [refusal('NOT_FOUND', { key })] }
        const value = { ...record.value, ...op.value }
        return put([[key, value]], [], value, record.expires)
      }
      case 'delete':
        if (stale.length > 0) return { errors: stale }
        return { answer: this.records.delete(key), wrote: record !== undefined }
      case 'expire':
        if (record) this.records.set(key, { value: record.value, expires: true })
        return { answer: record !== undefined, wrote: record !== undefined }
      case 'clear':
        for (const each of this.records.keys()) if (inRange(each, op.range ?? {})) this.records.delete(each)
        return { answer: undefined, wrote: true }
    }
  }

  /** Like `apply`, as a commit of its own. It leaves this model as it is, and gives the `next`. */
  commit(op, known) {
    const next = this.copy()
    const outcome = next.apply(op, known)
    const errors = outcome.errors ?? next.violations()
    return errors.length > 0 ? { errors, next: this } : { ...outcome, next }
  }

  /** Like `commit`, for the build of an index. */
  build(index) {
    const errors = this.objectionsTo(index)
    if (errors.length > 0) return { errors, next: this }
    return { answer: undefined, next: new StoreModel(this.records, [...this.indexes, [index.name, index]]) }
  }

  #refusalsOf([key, value], known) {
    return [...this.indexes.values()].filter(isComputed).flatMap((index) => {
      if (!known.has(index)) return index.unique ? [refusal('INDEX_MISMATCH', { index: index.name })] : []
      return canIndex(index, value) ? [] : [refusal('INVALID_VALUE', { index: index.name, key })]
    })
  }
}

export class TransactionModel {
  /** The open savepoints, outermost first. An op's `depth` is how many of them it goes through. */
  #savepoints = []
  /** The writes that stand. */
  #writes = []
  /** Every op, undone or not. */
  #ops = []
  /** The commit is allowed to be a conflict: a transaction may count more as read than its answers rested on. */
  mayConflict = false
  mustConflict = false
  /** A handle may be building, in the background, an older version of an index that it needs. */
  mayBeDisturbed = false

  constructor(committed, known) {
    this.draft = committed.copy()
    this.known = known
  }

  apply(op, depth) {
    const done = { op, depth, outcome: this.draft.apply(op, this.known) }
    this.#ops.push(op)
    if (done.outcome.wrote) this.#writes.push(done)
    for (const [at, savepoint] of this.#savepoints.entries()) {
      if (at < depth) savepoint.isUsed ||= !['get', 'lookup'].includes(op.kind)
      else {
        savepoint.outer.push(done)
        savepoint.isSeen ||= savepoint.isUsed && reads(op)
      }
    }
    return done.outcome
  }

  begin() {
    this.#savepoints.push({ before: this.draft.copy(), writes: this.#writes.length, outer: [] })
  }

  keep() {
    this.#savepoints.pop()
  }

  undo() {
    const { before, writes, outer, isSeen } = this.#savepoints.pop()
    this.#writes = [...this.#writes.slice(0, writes), ...outer.filter(({ outcome }) => outcome.wrote)]
    this.#replay(before, outer)
    if (isSeen) this.mayConflict = true
  }

  /** Another writer has put `key`, which left the store as `committed`. */
  overtake(committed, key) {
    const touches = (op) =>
      op.key === key || op.kind === 'clear' || op.entries?.some(([each]) => each === key)
    const first = this.#ops.find(touches)
    if (first && reads(first) && this.#writes.length > 0 && ['get', 'update'].includes(first.kind))
      this.mustConflict = true
    if (this.#ops.some((op) => op.kind === 'lookup' || (op.key === key && reads(op)))) this.mayConflict = true
    this.#replay(committed.copy(), this.#writes)
  }

  /** The outcomes that the commit may have. */
  outcomes(committed) {
    const conflict = { errors: [{ code: 'CONFLICT' }], next: committed }
    if (this.mustConflict) return [conflict]
    const errors = this.draft.violations()
    const own = errors.length > 0 ? { errors, next: committed } : { answer: undefined, next: this.draft }
    // A repair changes the rows that a lookup has read.
    const mayBeRepaired = this.#ops.some(({ kind }) => kind === 'lookup')
    return this.mayConflict || this.mayBeDisturbed || mayBeRepaired ? [own, conflict] : [own]
  }

  /** An answer that would now be another was a wrong one to act on. */
  #replay(draft, done) {
    for (const { op, outcome } of done)
      if (!mayAgree(draft.apply(op, this.known), outcome)) this.mustConflict = true
    this.draft = draft
  }
}
