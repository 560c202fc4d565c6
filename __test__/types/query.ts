import { open, type Transaction } from 'cairnkv'
import { typeOf } from './exactly.js'

interface User {
  name: string
  age: number
  role: 'admin' | 'guest'
  born?: Date
  tags: string[]
  address: { city: string }
}
declare const owns: {
  in(tx: Transaction): { targetRecords(key: string): Promise<[number, { legs: number }][]> }
}

export async function fieldsAndOperandsAreChecked() {
  const db = await open('./data')
  const query = (await db.store<User, string>('users')).query()
  const narrowed = query
    .where('address.city', 'startsWith', 'Ly')
    .where('age', 'in', [1, 2])
    .where('born', '<', new Date())
    .where('born', '!=', null)
    .where('role', '>=', 'b')
    .where('tags', 'contains', 'x')
    .filter(async (user, key) => user.name === key)
    .whereRelated(owns, (pet, key) => pet.legs > key)
    .distinct('address')
    .distinct((user) => user.age)
    .sort('age', 'desc')
    .sort((a, b) => a.age - b.age)
    .limit(1)
  typeOf(await narrowed.toArray()).is<[string, User][]>()
  typeOf(await narrowed.first()).is<[string, User] | undefined>()
  typeOf(await narrowed.count()).is<number>()
  typeOf((await narrowed.explain()).index).is<string | undefined>()
  for await (const row of narrowed) typeOf(row).is<[string, User]>()

  // @ts-expect-error there is no such field
  query.where('address.town', '==', 'Lyon')
  // @ts-expect-error the field is a number
  query.where('age', '>', '18')
  // @ts-expect-error there is no such role
  query.where('role', '==', 'root')
  // @ts-expect-error there is no such operator
  query.where('age', '=', 18)
  // @ts-expect-error `in` takes a list
  query.where('age', 'in', 18)
  // @ts-expect-error a number has no prefix
  query.where('age', 'startsWith', '1')
  // @ts-expect-error the items are strings
  query.where('tags', 'contains', 1)
  // @ts-expect-error an array matches no comparison
  query.where('tags', '==', ['x'])
  // @ts-expect-error there is no such field
  query.sort('height')
  // @ts-expect-error there is no such field
  query.distinct('height')
  // @ts-expect-error the targets have no such field
  query.whereRelated(owns, (pet) => pet.wings)
}

export async function untypedStoresTakeAnyPathAndGuardsNarrow() {
  const db = await open('./data')
  const query = (await db.store('things')).query().where('a.b', '>', 1n).where('c', 'contains', 'x').sort('d')
  const texts = query.filter((value): value is string => typeof value === 'string')
  typeOf((await texts.toArray())[0][1]).is<string>()
}
