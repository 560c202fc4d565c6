import { setTimeout as sleep } from 'node:timers/promises'
import * as v from 'valibot'
import { z } from 'zod'
import { contents, rejects } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const schemas = {
  zod: z.object({ id: z.string().trim(), age: z.number().default(0) }),
  valibot: v.object({ id: v.pipe(v.string(), v.trim()), age: v.optional(v.number(), 0) }),
  'async zod': z.object({ id: z.string().trim(), age: z.number().default(0) }).refine(async () => true),
}

for (const [library, schema] of Object.entries(schemas)) {
  eachEngine(`a ${library} schema checks every kind of write, and its output is stored`, async (t, db) => {
    const users = await db.store('users', { schema, key: 'id' })
    t.is(await users.insert({ id: ' ada ', extra: true }), 'ada')
    const bad = { id: 'bad', age: 'old' }
    for (const write of [
      () => users.put('bad', bad),
      () => users.insert(bad),
      () => users.save(bad),
      () => users.replace('ada', bad),
      () => users.update('ada', () => bad),
      () => users.putMany(Object.entries({ good: { id: 'good' }, bad })),
      () => db.transaction((tx) => users.in(tx).put('bad', bad)),
    ]) {
      const { cause, message } = await rejects(t, 'INVALID_VALUE', write)
      t.is(cause.length, 1)
      t.is(typeof cause[0].message, 'string')
      t.regex(message, /\bage\b/)
    }
    t.deepEqual(await contents(users), { ada: { id: 'ada', age: 0 } })
  })
}

/** Accepts any number, after that many milliseconds. */
const slowSchema = z.number().refine((delay) => sleep(delay, true))

eachEngine('writes keep their call order when an earlier one validates more slowly', async (t, db) => {
  const store = await db.store('delays', { schema: slowSchema })
  await Promise.all([store.put('a', 50), store.put('a', 1), store.put('b', 50), store.delete('b')])
  t.deepEqual(await contents(store), { a: 1 })
})

eachEngine(
  'close waits for a write that is still being validated',
  async (t, db, mode) => {
    const store = await db.store('delays', { schema: slowSchema })
    await Promise.all([store.put('a', 50), db.close()])
    t.is(await (await (await mode.reopen()).store('delays')).get('a'), 50)
  },
  { needs: ['durable'] },
)
