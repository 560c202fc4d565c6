// What the code on any page may take for granted. The other files add to it for the page of their name.
import type * as cairnkv from 'cairnkv'

declare global {
  const open: typeof cairnkv.open
  const db: cairnkv.Database

  interface User {
    first: string
    last: string
    age: number
    email: string
    address: { city: string }
    tags: string[]
  }
  const users: cairnkv.Store<User, string>
}
