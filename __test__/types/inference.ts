import { open } from 'cairnkv'
import * as v from 'valibot'
import { z } from 'zod'
import { typeOf } from './exactly.js'

export async function aSchemaNeedsNoTypeArgument() {
  const db = await open({ engine: 'memory' })
  const byZod = await db.store('zod', { schema: z.object({ age: z.number() }) })
  typeOf((await byZod.getOrThrow('ada')).age).is<number>()
  await byZod.put('ada', { age: 1 })
  // @ts-expect-error age is a number
  await byZod.put('ada', { age: 'old' })

  const byValibot = await db.store('valibot', { schema: v.object({ name: v.string() }) })
  typeOf((await byValibot.getOrThrow('ada')).name).is<string>()
  // @ts-expect-error name is a string
  await byValibot.put('ada', { name: 1 })
}

export async function aCodecGivesItsType() {
  const db = await open({ engine: 'memory' })
  const texts = await db.store('texts', { codec: 'string' })
  typeOf(await texts.getOrThrow('a')).is<string>()
  // @ts-expect-error not a string
  await texts.put('a', 1)

  const blobs = await db.store('blobs', { codec: 'bytes' })
  typeOf((await blobs.getOrThrow('a')).byteLength).is<number>()
  await blobs.put('a', new Uint8Array(1))
  // @ts-expect-error not bytes
  await blobs.put('a', 'text')

  typeOf(await (await db.store('untyped')).get('a')).is<unknown>()
}

export async function cachedValuesAreReadonly() {
  type Note = { title: string; tags: string[] }
  const db = await open({ engine: 'memory' })
  const editable = await (await db.store<Note>('notes')).getOrThrow('a')
  editable.tags.push('fine')

  const notes = await db.store<Note>('notes', { cache: { maxEntries: 10 } })
  const note = await notes.getOrThrow('a')
  await notes.put('a', { ...note, title: 'a copy can be stored' })
  // @ts-expect-error the value is frozen
  note.title = 'edited'
  // @ts-expect-error deeply so
  note.tags.push('edited')

  const schema = z.object({ age: z.number() })
  const user = await (await db.store('users', { schema, cache: { maxEntries: 10 } })).getOrThrow('ada')
  // @ts-expect-error frozen with a schema too
  user.age = 1
}
