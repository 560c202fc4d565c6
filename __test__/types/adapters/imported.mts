import { open } from 'cairnkv'
import { KeyvCairn } from 'cairnkv/keyv'
import { CairnLevel } from 'cairnkv/level'
import { relation } from 'cairnkv/relation'
import { relationSuite, storeSuite, type TestFunction } from 'cairnkv/testing'
import cairnDriver, { type CairnDriverOptions } from 'cairnkv/unstorage'
import Keyv5, { type KeyvStoreAdapter } from 'keyv'
import { Keyv as Keyv6, type KeyvStorageAdapter } from 'keyv6'
import { createStorage } from 'unstorage'

const db = await open({ engine: 'memory' })
const options: CairnDriverOptions = { db }
createStorage({ driver: cairnDriver(options) })
// @ts-expect-error: a path is text
cairnDriver({ path: 1 })

export const for5 = new Keyv5(new KeyvCairn(db) satisfies KeyvStoreAdapter)
export const for6 = new Keyv6(new KeyvCairn(db) satisfies KeyvStorageAdapter)
export const age: number | undefined = await new CairnLevel<string, number>(db, {
  valueEncoding: 'json',
}).get('a')

declare const test: TestFunction
storeSuite(test, () => db.store('any'))
storeSuite(test, () => db.store<number, string>('numbers'), { values: [1, 2, 3] })
relationSuite(test, async () => ({ db, relation: await relation(db, 'any') }))
relationSuite(test, async () => ({ db, relation: await relation<number>(db, 'numbers') }), {
  payloads: [1, 2, 3],
})
