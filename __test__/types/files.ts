import type { Codec } from 'cairnkv'
import { openDirectory } from 'cairnkv/files'
import { typeOf } from './exactly.js'

export async function directories(url: Codec<URL>): Promise<void> {
  await using links = await openDirectory('links', { codec: url })
  typeOf(await links.get('a')).is<URL | undefined>()
  typeOf(await links.get<string>('a', { codec: 'string' })).is<string | undefined>()
  await links.put('a', 'text', { codec: 'string' })
  // @ts-expect-error The values are URLs.
  await links.put('a', 'text')
  // @ts-expect-error The keys are strings.
  await links.get(1)
}
