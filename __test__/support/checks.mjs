import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { CairnError } from 'cairnkv'

export const limits = JSON.parse(readFileSync(new URL('../../limits.json', import.meta.url), 'utf8'))

/** A life that no test outlasts. */
export const HOUR = 3_600_000

/** How much work a test does: `usual`, or `soak` when CAIRNKV_TEST_SOAK is set. */
export const volume = (usual, soak) => (process.env.CAIRNKV_TEST_SOAK ? soak : usual)

/** Fails if `call` throws at once: a method that returns a promise must reject instead. */
export function rejects(t, code, call) {
  return t.throwsAsync(call, { instanceOf: CairnError, code }, `${code} from ${call}`)
}

export function throws(t, code, call) {
  return t.throws(call, { instanceOf: CairnError, code }, `${code} from ${call}`)
}

/** 'ok', or the code that the promise rejected with. */
export function outcome(promise) {
  return promise.then(
    () => 'ok',
    (error) => error.code ?? error,
  )
}

export async function until(description, condition) {
  const deadline = Date.now() + 60_000
  while (!(await condition())) {
    if (Date.now() > deadline) throw new Error(`gave up waiting until ${description}`)
    await sleep(10)
  }
}

/** Resolves once the wall clock, which expiry follows and timers do not, is past `moment`. */
export async function waitPast(moment) {
  while (Date.now() <= moment + 1) await sleep(moment + 2 - Date.now())
}

/** Resolves once everything that was already stored with this life has expired. */
export const outlive = (ttl) => waitPast(Date.now() + ttl)

export const times = (count, make = (index) => index) =>
  Array.from({ length: count }, (_, index) => make(index))

export const bytes = (...values) => Uint8Array.from(values)

/** Turns Buffers into Uint8Arrays, for results that may be either. */
export function plain(value) {
  if (Array.isArray(value)) return value.map(plain)
  return value instanceof Uint8Array ? new Uint8Array(value) : value
}

export const keysOf = async (store, range) => plain(await store.keys(range).toArray())

export const contents = async (store) => Object.fromEntries(await store.entries().toArray())

export async function storeWith(db, name, records, options) {
  const store = await db.store(name, options)
  await store.putMany(Object.entries(records))
  return store
}

export async function drain(cursor) {
  const keys = []
  for (let row = await cursor.next(); row; row = await cursor.next()) keys.push(row[0])
  return plain(keys)
}

/** A cursor that has its snapshot. On a server that takes a round trip, which the first read waits for. */
export async function pinnedCursor(store, mode) {
  const cursor = store.cursor()
  if (mode.remote) {
    await cursor.next()
    cursor.rewind()
  }
  return cursor
}

/** Where the change log is always on it holds a copy of every value, so a test of sizes empties it. */
export async function emptyChangeLog(db, mode) {
  if (mode.optionalLog) return
  await db.setChangeLog({ keepMs: 1 })
  await until('the log is trimmed', async () => {
    const feed = db.changes({ follow: false })
    try {
      return (await feed.next()).done
    } catch (error) {
      if (error.code !== 'POSITION_EXPIRED') throw error
      return false
    } finally {
      await feed.close()
    }
  })
}

/** A promise and the function that resolves it, to fix the order of an interleaving. */
export function gate() {
  let release
  const released = new Promise((resolve) => {
    release = resolve
  })
  return { release, released }
}
