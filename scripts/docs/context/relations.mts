import type { Store } from 'cairnkv'
import type { Relation } from 'cairnkv/relation'

declare global {
  const pets: Store<{ name: string }, string>
  const follows: Relation<undefined, typeof users, typeof users>
}
