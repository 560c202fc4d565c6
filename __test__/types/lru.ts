import { open } from 'cairnkv'
import { openDirectory } from 'cairnkv/files'
import { lru } from 'cairnkv/lru'
import { typeOf } from './exactly.js'

export async function caches(): Promise<void> {
  const db = await open({ engine: 'memory' })
  await using cache = lru({ over: await db.store<Date, number>('dates'), maxEntries: 2 })
  typeOf(await cache.get(1)).is<Date | undefined>()
  typeOf(await cache.keys()).is<number[]>()
  // @ts-expect-error The keys are numbers.
  await cache.get('1')
  // @ts-expect-error The values are dates.
  await cache.put(1, 'today')

  const notes = lru({
    over: await openDirectory<string>('notes'),
    maxBytes: 9,
    sizeOf: (text) => text.length,
  })
  typeOf(await notes.get('a')).is<string | undefined>()
  typeOf(await notes.keys()).is<string[]>()
  typeOf(await lru<boolean>({ maxEntries: 1 }).get(['a', 1])).is<boolean | undefined>()
}
