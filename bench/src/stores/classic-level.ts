import { ClassicLevel } from 'classic-level'
import type { City } from '../dataset.js'
import { type Adapter, PEER_CACHE_BYTES, type Setup, withPopulationChange } from './adapter.js'
import { groupCommit } from './group.js'
import { decode, encode } from './msgpack.js'

const SCAN_ROWS = 1000
const SYNC = { sync: true }

/** Adds to the records that its group is about to write. */
type Write = (group: Map<string, City>) => void

async function openDatabase(directory: string, cacheBytes: number): Promise<ClassicLevel<string, City>> {
  const db = new ClassicLevel<string, City>(directory, {
    valueEncoding: { name: 'msgpack', format: 'buffer', encode, decode },
    cacheSize: cacheBytes,
    multithreading: true,
    writeBufferSize: 64 * 2 ** 20,
  })
  await db.open()
  return db
}

export const classicLevel = ({ cacheBytes = PEER_CACHE_BYTES }: Setup): Adapter => ({
  hasObjectCache: false,

  async open(directory) {
    const db = await openDatabase(directory, cacheBytes)

    function putMany(entries: Iterable<[string, City]>): Promise<void> {
      const batch = db.batch()
      for (const [key, value] of entries) batch.put(key, value)
      return batch.write(SYNC)
    }

    // LevelDB has no transactions. Running writes in turn, over their group's own changes, isolates them.
    const enqueue = groupCommit<Write>(process.nextTick, (writes) => {
      const group = new Map<string, City>()
      for (const write of writes) write(group)
      return putMany(group)
    })

    return {
      get: (key) => db.getSync(key),
      // Its own getMany hands over to another thread, which pays only for data that is not in memory.
      getMany: (keys) => keys.map((key) => db.getSync(key)),
      async scan(visit) {
        const iterator = db.iterator({ highWaterMarkBytes: SCAN_ROWS * 256 })
        try {
          for (;;) {
            const entries = await iterator.nextv(SCAN_ROWS)
            if (entries.length === 0) return
            for (const [key, value] of entries) visit(key, value)
          }
        } finally {
          await iterator.close()
        }
      },
      // Unlike gets, iterators bypass the block cache unless asked.
      range: (gte, limit) => db.iterator({ gte, limit, fillCache: true }).all(),
      put: (key, value) => enqueue((group) => group.set(key, value)),
      putMany,
      transfer: (from, to, amount) =>
        enqueue((group) => {
          group.set(from, withPopulationChange(group.get(from) ?? db.getSync(from), -amount))
          group.set(to, withPopulationChange(group.get(to) ?? db.getSync(to), amount))
        }),
      close: () => db.close(),
    }
  },

  async compact(directory) {
    const db = await openDatabase(directory, cacheBytes)
    await db.compactRange('\u0000', '\uffff')
    await db.close()
  },
})
