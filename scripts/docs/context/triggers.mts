import type { Store } from 'cairnkv'

declare global {
  const orders: Store<{ total: number }, string>
  const audit: Store<{ order: string; total: number }, string>
}
