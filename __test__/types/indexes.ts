import { open } from 'cairnkv'
import { z } from 'zod'
import { typeOf } from './exactly.js'

interface User {
  email: string
  last: string
  born: Date
  tags: string[]
  address?: { city: string }
  manager?: User
}

export async function fieldPathsAreChecked() {
  const db = await open({ engine: 'memory' })
  await db.store<User, string>('users', {
    indexes: {
      city: 'address.city',
      boss: 'manager.email',
      email: { on: 'email', unique: true },
      age: { on: ['last', 'born'] },
      tags: { on: 'tags', multi: true },
      domain: { on: (user) => user.email.split('@')[1], version: 1 },
    },
    onProgress: ({ done }) => typeOf(done).is<number>(),
  })
  // @ts-expect-error there is no such field
  await db.store<User>('users', { indexes: { mail: 'mail' } })
  // @ts-expect-error nor such a nested one
  await db.store<User>('users', { indexes: { town: { on: 'address.town' } } })
  // @ts-expect-error nor such a part
  await db.store<User>('users', { indexes: { name: { on: ['last', 'first'] } } })
  // @ts-expect-error the function gets a User
  await db.store<User>('users', { indexes: { name: { on: (user) => user.first } } })
  // @ts-expect-error the option is misspelt
  await db.store<User>('users', { indexes: { email: { on: 'email', uniqe: true } } })

  const schema = z.object({ age: z.number() })
  await db.store('checked', { schema, indexes: { age: 'age' } })
  // @ts-expect-error the schema has no such field
  await db.store('checked', { schema, indexes: { age: 'years' } })
  await db.store('untyped', { indexes: { anything: 'any.path' } })
}

export async function lookupsKeepTheTypes() {
  const db = await open({ engine: 'memory' })
  const users = await db.store<User, string>('users')
  typeOf(await users.by('email').get('a@example.com')).is<User | undefined>()
  typeOf(
    await users
      .by('age')
      .keys({ gte: ['Ng', new Date()] })
      .toArray(),
  ).is<string[]>()
  typeOf(await users.by('tags').values({ eq: 'x', limit: 1 }).toArray()).is<User[]>()
  typeOf(await users.by('tags').count()).is<number>()
  // @ts-expect-error an object is no index value
  await users.by('city').get({ city: 'York' })
}

export async function eventsKeepTheTypes() {
  const db = await open({ engine: 'memory', changeLog: { keepMs: 1000 } })
  const users = await db.store<User, string>('users')
  users.before(['insert', 'update'], async ({ key, value, tx }) => {
    typeOf(key).is<string>()
    typeOf(value).is<User>()
    await users.in(tx).has(key)
  })
  users.after('delete', ({ previous }) => typeOf(previous).is<User>())
  // @ts-expect-error there is no such operation
  users.before('put', () => {})

  for await (const event of users.watch({ prefix: 'a' })) {
    if (event.op === 'update') typeOf(event.previous).is<User>()
    if (event.op === 'insert') typeOf(event.key).is<string>()
  }
  for await (const change of db.changes()) typeOf(change.position).is<string>()
}

export async function keyFieldsAndDeclarativeIndexesAreChecked() {
  const db = await open({ engine: 'memory' })
  const users = await db.store<User, [string, string]>('users', {
    key: ['last', 'email'],
    indexes: { tags: { on: ['last', 'tags'], multi: 'tags', fold: 'case' } },
  })
  typeOf(await users.save(await users.getOrThrow(['Ng', 'a']))).is<[string, string]>()
  // @ts-expect-error there is no such field
  await db.store<User>('users', { key: ['last', 'first'] })
  // @ts-expect-error nor such a list
  await db.store<User>('users', { indexes: { tags: { on: ['last', 'tags'], multi: 'labels' } } })
  // @ts-expect-error nor such a folding
  await db.store<User>('users', { indexes: { last: { on: 'last', fold: 'accents' } } })

  const schema = z.object({ tenant: z.string(), id: z.number() })
  await db.store('orders', { schema, key: ['tenant', 'id'] })
  // @ts-expect-error the schema has no such field
  await db.store('orders', { schema, key: ['tenant', 'number'] })
}
