// Takes the same random steps on a database and on its model, and fails where they differ.
import assert from 'node:assert/strict'
import { inspect, isDeepStrictEqual } from 'node:util'
import { open } from 'cairnkv'
import { HOUR, times } from './checks.mjs'
import { assertSound } from './modes.mjs'
import { INDEX_NAMES } from './store-draws.mjs'
import { mayBeUnready, STORE, StoreModel, TransactionModel } from './store-model.mjs'

/** Records that no index holds. They sort amid the others, and stretch a build over three batches. */
const BALLAST = times(2060, (at) => [['m', at], {}])
const UNDO = new Error('undo the savepoint')
const ABANDON = Object.assign(new Error('abandon the build'), { code: 'ABANDONED' })

const show = (value) => inspect(value, { depth: 5, breakLength: Infinity, compact: true })

async function perform(store, { kind, key, value, ifVersion, entries, range, index }) {
  if (kind === 'get') return store.get(key)
  if (kind === 'lookup') return store.by(index).keys().toArray()
  if (kind === 'put') return store.put(key, value, { ifVersion })
  if (kind === 'putMany') return store.putMany(entries)
  if (kind === 'update') return store.update(key, (old) => ({ ...old, ...value }))
  if (kind === 'delete') return store.delete(key, { ifVersion })
  if (kind === 'expire') return store.expire(key, HOUR)
  return store.clear(range)
}

const settle = (promise) =>
  promise.then(
    (answer) => ({ answer }),
    ({ code, store, index, key, message }) => ({ error: { code, store, index, key, message } }),
  )

function fits({ answer, error }, expected) {
  if (error?.code === 'INDEX_NOT_READY' && expected.mayBeUnready) return true
  if (!error) return !expected.errors && isDeepStrictEqual(answer, expected.answer)
  return (expected.errors ?? []).some((fields) =>
    Object.entries(fields).every(([name, value]) => error[name] === value),
  )
}

/** Gives the first of `allowed` that `actual` fits. */
function oneOf(actual, ...allowed) {
  const found = allowed.find((expected) => fits(actual, expected))
  if (found) return found
  assert.fail(
    `got ${show(actual)}, expected ${show(allowed.map(({ errors, answer }) => errors ?? { answer }))}`,
  )
}

export class Run {
  /** What has been done, for the report of a failure. */
  trace = []
  #model = new StoreModel()
  /** Each has a `db`, its `store`, and the indexes that the `db` has `declared`. */
  #handles = []
  /** It reads for the checks, so that they do not bring the handles up to date. */
  #observer
  /** It writes the ballast, which takes every function, so that the handles learn none by that. */
  #loader
  #lastVersion = 0
  #replaced = []

  constructor(mode, draw) {
    this.mode = mode
    this.draw = draw
  }

  async start(db, known = [[], []]) {
    const first = { name: 'A', db, declared: new Set() }
    // Nothing else can open a database in memory, so there two stores of one handle stand in.
    const second = this.mode.durable ? { db: await open(this.mode.target), declared: new Set() } : first
    this.#handles = [first, { ...second, name: 'B' }]
    this.#loader = this.mode.durable ? await open(this.mode.target) : db
    this.#observer = await db.store(STORE)
    for (const [at, handle] of this.#handles.entries()) await this.#declare(handle, known[at])
  }

  async stop() {
    if (this.mode.durable) await Promise.all([this.#handles[1]?.db.close(), this.#loader?.close()])
  }

  async step() {
    const handle = this.draw.pick(this.#handles)
    const steps = [
      [8, () => this.#write(handle, this.draw.op(this.#model))],
      [12, () => this.#transaction(handle)],
      [4, () => this.#build(handle)],
      [2, () => this.#interruptBuild(handle)],
      [3, () => this.#catchUp(handle)],
      [1, () => this.#dropIndex(handle)],
      [1, () => this.#declareReplaced(handle)],
      [this.mode.durable ? 1 : 0, () => this.#reopen()],
    ]
    await this.draw.pick(steps.flatMap(([weight, step]) => times(weight, () => step)))()
    await this.#compare()
  }

  #note(...parts) {
    this.trace.push(parts.map((part) => (typeof part === 'string' ? part : show(part))).join(' '))
  }

  #current(indexes) {
    return [...indexes].filter((index) => this.#model.indexes.get(index.name) === index)
  }

  async #declare(handle, known, onProgress) {
    const indexes = Object.fromEntries(known.map(({ name, ...options }) => [name, options]))
    handle.store = await handle.db.store(STORE, { indexes, onProgress })
    for (const index of known) handle.declared.add(index)
  }

  #declareOneMore(handle, index, onProgress) {
    const others = this.#current(handle.declared).filter(({ name }) => name !== index.name)
    return settle(this.#declare(handle, [...others, index], onProgress))
  }

  #adopt(next) {
    for (const [name, index] of this.#model.indexes)
      if (next.indexes.get(name) !== index) this.#replaced.push(index)
    this.#model = next
  }

  async #write(handle, op) {
    this.#note(handle.name, op)
    const outcome = oneOf(await settle(perform(handle.store, op)), this.#model.commit(op, handle.declared))
    this.#model = outcome.next
    return outcome
  }

  async #transaction(handle) {
    const { draw } = this
    const byName = draw.below(3) === 0
    this.#note(handle.name, byName ? 'begins, with tx.store' : 'begins')
    const model = new TransactionModel(this.#model, handle.declared)
    model.mayBeDisturbed = this.#handles.some(({ declared }) =>
      [...this.#model.indexes].some(([name, index]) => this.#model.meant(name, declared) !== index),
    )
    const favourite = draw.key()

    const run = async (tx, outer) => {
      const stores = [...outer, byName ? await tx.store(STORE) : handle.store.in(tx)]
      const indent = '  '.repeat(stores.length)
      for (let left = 1 + draw.below(4); left > 0; left--) {
        if (stores.length < 3 && draw.below(3) === 0) {
          const keep = draw.below(2) === 0
          this.#note(indent, keep ? 'savepoint, kept' : 'savepoint, undone')
          model.begin()
          const body = async (inner) => {
            await run(inner, stores)
            if (!keep) throw UNDO
          }
          await tx.transaction(body).catch((error) => {
            if (error !== UNDO) throw error
          })
          if (keep) model.keep()
          else model.undo()
          continue
        }
        const depth = draw.below(3) === 0 ? draw.below(stores.length) : stores.length - 1
        const op = draw.op(this.#model, draw.pick([favourite, draw.key()]))
        this.#note(indent, `at depth ${depth}`, op)
        const [actual, expected] = [await settle(perform(stores[depth], op)), model.apply(op, depth)]
        // A transaction that is already lost may answer anything, so long as it does not commit.
        if (!model.mayConflict && !model.mustConflict) oneOf(actual, expected)
        else if (!fits(actual, expected)) model.mustConflict = true
      }
    }

    const tx = await handle.db.begin()
    try {
      await run(tx, [])
      if (draw.below(4) === 0) {
        const put = draw.put(draw.pick([favourite, draw.key()]))
        if ((await this.#write(draw.pick(this.#handles), put)).wrote) model.overtake(this.#model, put.key)
      }
      if (draw.below(10) === 0) return this.#note(handle.name, 'discards')
      this.#note(handle.name, 'commits')
      this.#model = oneOf(await settle(tx.commit()), ...model.outcomes(this.#model)).next
    } finally {
      await tx.discard()
    }
  }

  /** Adds or replaces an index, or tries again the one that this handle last failed to build. */
  async #build(handle) {
    const { failed } = handle
    const canRetry = failed && failed.version > (this.#model.indexes.get(failed.name)?.version ?? 0)
    const index = canRetry && this.draw.below(2) === 0 ? failed : this.draw.index(this.draw.pick(INDEX_NAMES))
    this.#note(handle.name, 'builds', index)
    const { errors, next } = oneOf(await this.#declareOneMore(handle, index), this.#model.build(index))
    handle.failed = errors && index
    this.#adopt(next)
  }

  /** Replaces an index, and after the first batch either writes through a store that knows nothing of that, or throws. */
  async #interruptBuild(handle) {
    const { draw } = this
    const before = this.#model
    if (before.indexes.size === 0) return this.#build(handle)
    const index = draw.index(draw.pick([...before.indexes.keys()]))
    const { name, store, declared } = draw.pick(this.#handles)
    const op = draw.below(3) > 0 && draw.pick([draw.put(), draw.put(), { kind: 'delete', key: draw.key() }])
    this.#note(handle.name, 'builds', index, ...(op ? [`while ${name} does`, op] : ['and abandons it']))

    const expected = before.apply({ kind: 'lookup', index: index.name }, declared)
    let writing, written, wroteInTime, seen
    const onProgress = ({ done, total }) => {
      if (written && done < total) wroteInTime = true
      if (writing) return
      if (this.mode.sync && !expected.mayBeUnready) seen = [...store.by(index.name).keys()]
      if (!op) throw ABANDON
      writing = settle(perform(store, op)).then((outcome) => (written = outcome))
    }
    await this.#withBallast(async () => {
      const built = await this.#declareOneMore(handle, index, onProgress)
      await writing
      const alone = before.build(index)
      if (seen) oneOf({ answer: seen }, expected)
      handle.failed = built.error && index
      if (!op) return oneOf(built, { errors: [{ code: ABANDON.code }, ...(alone.errors ?? [])] })
      if (!written) return oneOf(built, { errors: alone.errors ?? [] })

      const early = before.commit(op, declared)
      const late = alone.next.commit(op, declared)
      const afterwards = early.next.build(index)
      const orders = [
        [early, afterwards, afterwards.next],
        // The successor may refuse the write that would spoil it.
        [{ errors: afterwards.errors ?? [] }, alone, alone.next],
        ...(wroteInTime ? [] : [[late, alone, late.next]]),
      ]
      const order = orders.find(([write, build]) => fits(written, write) && fits(built, build))
      assert.ok(order, `no order explains the write's ${show(written)} and the build's ${show(built)}`)
      this.#adopt(order[2])
    })
  }

  async #withBallast(work) {
    const indexes = Object.fromEntries(
      [...this.#model.indexes.values()].map(({ name, ...options }) => [name, options]),
    )
    await (await this.#loader.store(STORE, { indexes })).putMany(BALLAST)
    await work()
    await this.#observer.clear({ prefix: ['m'] })
  }

  #catchUp(handle) {
    this.#note(handle.name, 'declares every index')
    return this.#declare(handle, [...this.#model.indexes.values()])
  }

  async #dropIndex(handle) {
    const name = this.draw.pick(INDEX_NAMES)
    this.#note(handle.name, 'drops', name)
    assert.equal(await handle.store.dropIndex(name), this.#model.indexes.delete(name))
  }

  async #declareReplaced(handle) {
    const index = this.#replaced.findLast(
      ({ name, version }) => version < this.#model.indexes.get(name)?.version,
    )
    if (!index) return
    this.#note(handle.name, 'declares the replaced', index)
    const { name, ...options } = index
    const older = await handle.db.store(STORE, { indexes: { [name]: options } })
    handle.declared.add(index)
    assert.deepEqual(
      await older.by(name).keys().toArray(),
      this.#model.rowsOf(index).map(([, key]) => key),
    )
  }

  async #reopen() {
    this.#note('both reopen')
    const known = this.#handles.map((handle) => this.#current(handle.declared))
    await this.stop()
    await this.start(await this.mode.reopen(), known)
  }

  async #compare() {
    const [model, store] = [this.#model, this.#observer]
    const records = await store.records().toArray()
    assert.deepEqual(
      records.map(({ key, value }) => [key, value]),
      model.entries(),
    )
    for (const { key, version, expiresAt } of records) {
      const record = model.records.get(key)
      assert.equal(expiresAt !== undefined, record.expires, `the life of ${key}`)
      assert.ok(
        record.version ? version === record.version : version > this.#lastVersion,
        `the version of ${key}`,
      )
      model.records.set(key, { ...record, version })
    }
    this.#lastVersion = Math.max(this.#lastVersion, ...records.map(({ version }) => version))

    const summary = (indexes) =>
      Object.fromEntries(
        indexes.map(({ name, unique, version, ready = true }) => [name, { unique, version, ready }]),
      )
    assert.deepEqual(summary(await store.indexes()), summary([...model.indexes.values()]))
    const { declared } = this.#handles[0]
    for (const name of model.indexes.keys()) {
      const index = model.meant(name, declared)
      if (
        mayBeUnready(index, declared) &&
        (await settle(store.by(name).count())).error?.code === 'INDEX_NOT_READY'
      )
        continue
      const [rows, by] = [model.rowsOf(index), store.by(index.name)]
      assert.deepEqual(
        await by.keys().toArray(),
        rows.map(([, key]) => key),
        `the keys in ${index.name}`,
      )
      const found = await Promise.all(rows.map(([eq]) => by.keys({ eq }).toArray()))
      for (const [at, [value, key]] of rows.entries())
        assert.ok(found[at].includes(key), `${key} under ${show(value)}`)
    }
    await assertSound(this.draw.pick(this.#handles).db)
  }
}
