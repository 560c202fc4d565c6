import type { Store } from 'cairnkv'

declare global {
  const accounts: Store<number, string>
}
