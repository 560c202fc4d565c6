// For peers that store only bytes: the encoding that cairnkv and lmdb have built in.
import { Packr } from 'msgpackr'
import type { City } from '../dataset.js'

const CITY_FIELDS = ['id', 'name', 'country', 'featureCode', 'adminCode', 'population', 'loc']

// The shared structures are fixed, so that each thread and process reads what another wrote.
const packr = new Packr({ structures: [CITY_FIELDS, ['type', 'coordinates'], [...CITY_FIELDS, 'text']] })

export function encode(city: City): Buffer {
  return packr.pack(city)
}

export function decode(bytes: Buffer): City {
  return packr.unpack(bytes)
}
