import type * as objects from 'cairnkv/live'

declare global {
  const live: typeof objects.live
  const batch: typeof objects.batch

  interface Person {
    id: string
    visits: number
    address: { city: string }
  }
  interface Hobby {
    title: string
  }
  const people: objects.LiveSet<Person, string>
  const ada: Person
}
