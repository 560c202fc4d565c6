import { open } from 'cairnkv'
import { batch, live, observe } from 'cairnkv/live'
import { typeOf } from './exactly.js'

export async function liveObjects(): Promise<void> {
  const db = await open({ engine: 'memory' })
  const hobbies = live(await db.store<{ title: string }, string>('hobbies'))
  const people = live(await db.store<{ id: string; age: number }, string>('people'), {
    key: 'id',
    defaults: { age: 0 },
    children: { hobbies },
    references: { favourite: () => hobbies },
  })
  const ada = await people.add({ id: 'ada' })
  typeOf(ada.age).is<number>()
  typeOf(people.keyOf(ada)).is<string>()
  typeOf((await ada.hobbies.add({ title: 'go' })).title).is<string>()
  typeOf((await ada.favourite.get())?.title).is<string | undefined>()
  typeOf(await batch(() => ada.age)).is<number>()
  observe(ada, { age: (value, previous) => typeOf([value, previous]).is<number[]>() })

  // @ts-expect-error a field without a default is needed
  await people.add({ age: 1 })
  // @ts-expect-error there is no such field
  observe(ada, { height: () => {} })
  // @ts-expect-error the operand has the field's type
  people.where('age', '>', 'ten')
  // @ts-expect-error a child set cannot be replaced
  ada.hobbies = await people.getOrCreate('bob').then((bob) => bob.hobbies)
}
