// For peers that store only bytes: the encoding that cairnkv and lmdb have built in.
import { Packr } from 'msgpackr'
import type { City } from '../dataset.js'

// The shared structures last as long as the process, which outlives the store.
const packr = new Packr({ structures: [] })

export function encode(city: City): Buffer {
  return packr.pack(city)
}

export function decode(bytes: Buffer): City {
  return packr.unpack(bytes)
}
