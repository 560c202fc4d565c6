import { types } from 'node:util'
import type { TtlOptions } from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { mapInSlices } from '../../util/event-loop.js'
import { callable, checkArgument, invalidOption, rule, type Rules } from '../../util/options.js'
import { reporter } from '../../util/reporter.js'
import { databaseRule, pathRule } from '../../util/rules.js'
import { putOrDelete } from '../shared/adapter-store.js'
import { adapterRules, checkSource, LazyAttachment } from '../shared/attachment.js'
import type { CairnDriver, CairnDriverOptions, ItemOptions } from './types.js'
import { watchItems } from './watch.js'

const seconds = rule('a number of seconds from 0 up', (value) => typeof value === 'number' && value >= 0)
const rules: Rules<CairnDriverOptions> = {
  path: pathRule,
  db: databaseRule,
  ...adapterRules,
  ttl: seconds,
  onError: callable,
}

/** An unstorage driver that keeps its items in one store. */
export function cairnDriver(options: CairnDriverOptions): CairnDriver {
  const given = checkedOptions('cairnDriver', options, rules)
  const { path, db, store: name = 'unstorage', openOptions, ttl: defaultTtl = 0, onError } = given
  const source = path ?? db
  if (source === undefined || (path !== undefined && db !== undefined))
    throw invalidOption(`cairnDriver got ${source ? 'both path and db' : 'neither path nor db'}; pass one`)
  checkSource('cairnDriver', source, options)
  const attachment = new LazyAttachment<string>(source, { store: name, openOptions })
  const watchers = new Set<() => Promise<void>>()

  function expiryOf(own: ItemOptions | undefined, common?: ItemOptions): TtlOptions {
    const ttl = own?.ttl ?? common?.ttl ?? defaultTtl
    checkArgument('the ttl of an item', ttl, seconds)
    return { ttl: ttl === 0 || ttl === Infinity ? null : ttl * 1000 }
  }

  async function put(key: string, value: unknown, own?: ItemOptions): Promise<void> {
    const expiry = expiryOf(own)
    return attachment.use((writer) => writer.send(() => writer.store.put(key, value, expiry)))
  }

  // unstorage calls these without `this`.
  return {
    name: 'cairnkv',
    flags: { ttl: true },
    options,
    hasItem: (key) => attachment.use(({ store }) => store.has(key)),
    getItem: (key) => attachment.use(async ({ store }) => textOf(await store.get(key))),
    getItemRaw: (key) => attachment.use(async ({ store }) => (await store.get(key)) ?? null),
    getItems: (items) =>
      attachment.use(async ({ store }) => {
        const keys = items.map(({ key }) => key)
        const values = await store.getMany(keys)
        return mapInSlices(keys.keys(), (at) => ({ key: keys[at], value: textOf(values[at]) }))
      }),
    getMeta: (key) =>
      attachment.use(async ({ store }) => {
        const entry = await store.getEntry(key)
        if (!entry) return null
        return entry.expiresAt === undefined ? {} : { ttl: Math.max(entry.expiresAt - Date.now(), 0) / 1000 }
      }),
    getKeys: (base = '') => attachment.use(({ store }) => store.keys({ prefix: base }).toArray()),
    setItem: put,
    setItemRaw: put,
    async setItems(items, common) {
      const operations = items.map((item) =>
        putOrDelete(item.key, item.value, expiryOf(item.options, common)),
      )
      await attachment.use((writer) => writer.batch(operations))
    },
    async removeItem(key) {
      await attachment.use((writer) => writer.send(() => writer.store.delete(key)))
    },
    // Always a range, because clearing a whole store would tell watchers no keys.
    clear: (base = '') => attachment.use((writer) => writer.clear({ prefix: base })),
    watch: (callback) =>
      attachment.use(({ store }) => {
        const stop = watchItems(store, callback, reporter(onError))
        watchers.add(stop)
        return () => {
          watchers.delete(stop)
          return stop()
        }
      }),
    async dispose() {
      await attachment.close()
      await Promise.all([...watchers].map((stop) => stop()))
    },
  }
}

/** An item as the text that unstorage parses, even if it was stored raw. */
function textOf(value: unknown): string | null {
  if (value === undefined) return null
  if (types.isUint8Array(value) || types.isArrayBuffer(value)) return new TextDecoder().decode(value)
  return typeof value === 'object' ? JSON.stringify(value) : String(value)
}
