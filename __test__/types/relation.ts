import { open, type Key } from 'cairnkv'
import { deleteDeep, type Edge, type Relation, relation, type Step } from 'cairnkv/relation'
import { z } from 'zod'
import { typeOf } from './exactly.js'

interface User {
  name: string
}
interface Pet {
  age: number
}
interface Since {
  year: number
}

export async function relations(): Promise<void> {
  const db = await open({ engine: 'memory' })
  const users = await db.store<User, string>('users')
  const pets = await db.store<Pet, number>('pets')

  const owns = await relation(db, 'owns', { from: users, to: pets })
  typeOf(await owns.targets('ada')).is<number[]>()
  typeOf(await owns.invert().targets(1)).is<string[]>()
  typeOf(await owns.targetRecords('ada')).is<[number, Pet][]>()
  typeOf(await owns.sourceRecords(1)).is<[string, User][]>()
  typeOf(await owns.addNew('ada', [{ age: 1 }])).is<number[]>()
  await owns.add('ada', 1)
  await owns.replace('ada', [1, { to: 2, payload: 'x' }])
  await users
    .query()
    .whereRelated(owns, (pet) => pet.age > 10)
    .toArray()
  // @ts-expect-error the ends are swapped
  await owns.add(1, 'ada')
  // @ts-expect-error not a pet
  await owns.addNew('ada', [{ name: 'rex' }])
  // @ts-expect-error not a key of this store
  await deleteDeep(users, 1)

  const dated = await relation<Since, typeof users, typeof pets>(db, 'dated', {
    from: users,
    to: pets,
    indexes: { year: 'year', decade: { on: (since) => Math.floor(since.year / 10) } },
  })
  typeOf(await dated.by('year').edges().toArray()).is<Edge<Since, string, number>[]>()
  typeOf(dated.invert()).is<Relation<Since, typeof pets, typeof users>>()
  // @ts-expect-error the payload is required
  await dated.add('ada', 1)
  // @ts-expect-error the payload is required
  await dated.replace('ada', [1])
  // @ts-expect-error the payload has no such field
  await relation<Since>(db, 'bad', { indexes: { month: 'month' } })

  const rated = await relation(db, 'rated', { from: users, schema: z.number().default(3) })
  await rated.add('ada', ['any', 'key'])
  typeOf(await rated.get('ada', 1)).is<Edge<number, string, Key> | undefined>()

  const follows = await relation(db, 'follows', { from: users, to: users })
  typeOf(await follows.walk('ada').toArray()).is<Step<string>[]>()
  for await (const change of follows.watch({ to: 'ada' }))
    if (change.op === 'insert') typeOf(change.from).is<string>()
}
