import { createHash } from 'node:crypto'
import { createCoder } from '../../dist/src/encoding/codec/index.js'

export const VALUE_LIMIT = 64 * 1024 * 1024

/** The shape tables of one store, in memory. */
export function memoryDictionaries() {
  const tables = new Map()
  return {
    tables,
    offer(content) {
      const name = createHash('sha256').update(content).digest().readUInt32BE() || 1
      tables.set(name, Uint8Array.from(content))
      return name
    },
    find: (name) => tables.get(name),
    largest: () => [...tables.values()].sort((a, b) => b.length - a.length)[0],
  }
}

/** Writes with one coder and reads with another, as two threads would. */
export function fixture(option, dictionaries = memoryDictionaries()) {
  const writer = createCoder(option, dictionaries)
  const reader = createCoder(option, dictionaries)
  const write = (value) => ({ bytes: Buffer.from(writer.encode(value)), dictionary: writer.dictionary })
  // Overwrites the source afterwards, which shows any result that aliases it.
  const read = ({ bytes, dictionary }, start = 0) => {
    const source = Buffer.alloc(start + bytes.length + 9, 0xa5)
    source.set(bytes, start)
    const value = reader.decode(source, start, start + bytes.length, dictionary)
    source.fill(0x55)
    return value
  }
  return { dictionaries, write, read, roundTrip: (value, start) => read(write(value), start) }
}

export function nested(levels, wrap = (inner) => [inner]) {
  let value = 1
  for (let i = 0; i < levels; i++) value = wrap(value)
  return value
}
