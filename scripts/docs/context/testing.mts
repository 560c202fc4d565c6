import type * as runner from 'node:test'
import type { Codec } from 'cairnkv'

declare global {
  const test: typeof runner.test
  const pointCodec: Codec<{ x: number }>
  function audited<Wrapped>(relation: Wrapped): Wrapped
}
