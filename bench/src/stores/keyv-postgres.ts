import assert from 'node:assert/strict'
import { KeyvPostgres } from '@keyv/postgres'
import { Keyv } from 'keyv'
import type { City } from '../dataset.js'
import { type Adapter, tableFor } from './adapter.js'

const SCAN_ROWS = 1000
/** Each put is a transaction of its own, so more connections than pg's 10 let the server share syncs. */
const POOL_SIZE = 32

export function keyvPostgres(uri: string): Adapter {
  function openTable(directory: string): KeyvPostgres {
    const options = { uri, table: tableFor(directory), iterationLimit: SCAN_ROWS, max: POOL_SIZE }
    return new KeyvPostgres(options)
  }

  function ask(directory: string, sql: string): Promise<Record<string, string>[]> {
    const store = openTable(directory)
    return store.query(sql).finally(() => store.disconnect())
  }

  return {
    hasObjectCache: false,

    async open(directory) {
      const keyv = new Keyv<City>({ store: openTable(directory), throwOnErrors: true })
      // Connecting and making the table are no part of the first timed call.
      await keyv.has('')
      return {
        get: (key) => keyv.get(key),
        getMany: (keys) => keyv.getMany(keys),
        async scan(visit) {
          assert.ok(keyv.iterator, 'Keyv offers no iterator over this store')
          for await (const [key, value] of keyv.iterator(keyv.namespace)) visit(key, value)
        },
        put: (key, value) => keyv.set(key, value),
        // One statement may not name a key twice.
        putMany: (entries) => keyv.setMany(Array.from(new Map(entries), ([key, value]) => ({ key, value }))),
        close: () => keyv.disconnect(),
      }
    },

    server: {
      async bytesStored(directory) {
        const [{ size }] = await ask(
          directory,
          `SELECT pg_total_relation_size('${tableFor(directory)}') AS size`,
        )
        return Number(size)
      },
      async drop(directory) {
        await ask(directory, `DROP TABLE IF EXISTS ${tableFor(directory)}`)
      },
    },
  }
}
