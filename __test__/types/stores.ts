import { CairnError, open } from 'cairnkv'
import { typeOf } from './exactly.js'

interface User {
  id: string
  tags: string[]
}
const ada: User = { id: 'ada', tags: [] }

export async function valuesAndKeysAreChecked() {
  const db = await open('./data')
  const users = await db.store<User, string>('users', { key: 'id' })
  typeOf(await users.get('ada')).is<User | undefined>()
  typeOf(await users.getOrThrow('ada')).is<User>()
  typeOf(await users.getMany(['ada'])).is<(User | undefined)[]>()
  typeOf(await users.save(ada)).is<string>()
  typeOf(await users.keys().toArray()).is<string[]>()
  for await (const [key, value] of users.entries()) {
    typeOf(key).is<string>()
    typeOf(value).is<User>()
  }

  // @ts-expect-error a field is missing
  await users.put('ada', { id: 'ada' })
  // @ts-expect-error the key is not a string
  await users.put(1, ada)
  // @ts-expect-error the key is not a string
  await users.get(1)
  // @ts-expect-error the updater must give a User
  await users.update('ada', (user) => user.id)
  // @ts-expect-error the value is not a User
  await users.putMany([['ada', 1]])
  // @ts-expect-error the option is misspelt
  await users.put('ada', ada, { tll: 1 })
  // @ts-expect-error a Date is not a key
  await db.store<User, Date>('users')
  // @ts-expect-error there is no such engine
  await open({ engine: 'abacus' })
}

export async function transactionsKeepTheTypes() {
  const db = await open({ engine: 'memory' })
  const users = await db.store<User, string>('users')
  typeOf(await db.transaction((tx) => users.in(tx).getOrThrow('ada'))).is<User>()
  await db.transaction(async (tx) => {
    // @ts-expect-error the value is not a User
    await users.in(tx).put('ada', 1)
    // @ts-expect-error only a transaction from begin has commit
    await tx.commit()
  })
  await using tx = await db.begin()
  await tx.commit()
}

export function errorCodesAreAClosedSet(error: unknown) {
  if (!(error instanceof CairnError)) return false
  // @ts-expect-error there is no such code
  return error.code === 'NOTFOUND'
}
