import { type Database, type Key, open, type Store, type StoreOptions } from 'cairnkv'
import { z } from 'zod'
import { typeOf } from './exactly.js'

interface V1 {
  name: string
}
interface V2 {
  title: string
}
interface V3 {
  titles: string[]
}
const Second = z.object({ title: z.string() })
const Third = z.object({ titles: z.array(z.string()) })
const toV2 = (old: V1): V2 => ({ title: old.name })
const toV3 = (old: V2): V3 => ({ titles: [old.title] })

export async function theLastStepsMeetTheValue() {
  const db = await open({ engine: 'memory' })
  const stated = await db.store<V2>('a', {
    version: 2,
    upgrade: { 2: (old: V1) => ({ title: old.name }) },
    downgrade: { 2: (next) => ({ name: next.title }) },
  })
  typeOf(await stated.getOrThrow('a')).is<V2>()
  typeOf(await stated.upgradeAll({ onProgress: ({ done, total }) => done / total })).is<number>()
  await db.store<V3>('a', {
    version: 3,
    upgrade: { 2: toV2, 3: toV3 },
    downgrade: { 2: (next: V2) => ({ name: next.title }), 3: (next) => ({ title: next.titles[0] }) },
  })
  // @ts-expect-error the last step gives no title
  await db.store<V2>('a', { version: 2, upgrade: { 2: (old: V1) => ({ name: old.name }) } })
  // @ts-expect-error the last step gives a V2
  await db.store<V3>('a', { version: 3, upgrade: { 2: toV2, 3: toV2 } })
  // @ts-expect-error a step is synchronous
  await db.store<V2>('a', { version: 2, upgrade: { 2: async (old: V1) => toV2(old) } })
  // @ts-expect-error the last downgrade takes a V2
  await db.store<V2>('a', { version: 2, upgrade: { 2: toV2 }, downgrade: { 2: (next: V3) => next } })
}

export async function withASchemaEveryStepIsChecked() {
  const db = await open({ engine: 'memory' })
  const inferred = await db.store('a', {
    schema: Second,
    version: 2,
    upgrade: { 2: (old: V1) => ({ title: old.name }) },
    downgrade: { 2: (next) => ({ name: next.title }) },
  })
  typeOf(await inferred.getOrThrow('a')).is<{ title: string }>()
  await db.store('a', {
    schema: Third,
    version: 3,
    upgrade: { 2: toV2, 3: toV3 },
    downgrade: { 2: (next: V2) => ({ name: next.title }), 3: (next) => ({ title: next.titles[0] }) },
  })
  // @ts-expect-error the last step gives no title
  await db.store('a', { schema: Second, version: 2, upgrade: { 2: (old: V1) => old } })
  // @ts-expect-error step 2 does not give what step 3 takes
  await db.store('a', { schema: Third, version: 3, upgrade: { 2: (old: V1) => old, 3: toV3 } })
  // @ts-expect-error the downgrade gives no V1
  await db.store('a', { schema: Second, version: 2, upgrade: { 2: toV2 }, downgrade: { 2: (next) => next } })
}

export async function optionsMayBeKeptInAVariable() {
  const db = await open({ engine: 'memory' })
  const loose = { version: 2, upgrade: { 2: toV2 } }
  const typed: StoreOptions<V2> = { ...loose, downgrade: { 2: (next) => ({ name: next.title }) } }
  await db.store<V2>('a', loose)
  await db.store<V2>('a', typed)
  typeOf(await (await db.store('a', typed)).getOrThrow('a')).is<V2>()
  await db.store('a', { ...loose, schema: Second })
  await db.store('a', { version: 40, upgrade: { 33: toV2, 34: toV3 } })
}

export function aGenericWrapperPassesItsOptionsOn<
  Value,
  K extends Key,
  Options extends StoreOptions<Value, K>,
>(db: Database, options: StoreOptions<Value, K>, narrower: Options): Promise<Store<Value, K>>[] {
  return [
    db.store('a', options),
    db.store('a', { ...options, ttl: 1 }),
    db.store<Value, K>('a', options),
    db.store<Value, K>('a', narrower),
    db.store('a', narrower),
  ]
}
