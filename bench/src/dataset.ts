// Record `id` is a function of its number, so the harness holds a few columns, never the records.
import { type City, type Columns, readColumns } from './cities.js'
import { scramble } from './random.js'

export type { City }
export type Entry = [key: string, value: City]

/** Distinct for each id, and ordered as the keys are. */
export function sortValueOf(id: number): number {
  return scramble(id + 1)
}

const keyBytes = Buffer.alloc(8)

/** Sixteen hex digits that look random. */
export function keyOf(id: number): string {
  const first = sortValueOf(id)
  keyBytes.writeUInt32BE(first, 0)
  keyBytes.writeUInt32BE(scramble(~first), 4)
  return keyBytes.toString('hex')
}

/** What the store under test must hold. */
export class Dataset {
  readonly size: number
  /** The one field that writes change. A row that writes keeps it in step with the store. */
  readonly population: Int32Array
  /** How many records the harness writes or reads at a time. */
  readonly batchSize: number = 1000
  readonly #columns: Columns
  readonly #file: string
  #order: Uint32Array | undefined

  /** Another thread or process passes the `population` that the writes so far have left. */
  constructor(file: string, size: number, population?: Int32Array) {
    this.#columns = readColumns(file)
    this.#file = file
    this.size = size
    this.population = population ?? new Int32Array(size)
    if (population) return
    const original = this.#columns.population
    for (let id = 0; id < size; id++) this.population[id] = original[id % original.length]
  }

  /** The sort values of all records, ascending. Made on demand, since only scans and ranges need it. */
  get order(): Uint32Array {
    if (this.#order) return this.#order
    const order = new Uint32Array(this.size)
    for (let id = 0; id < this.size; id++) order[id] = sortValueOf(id)
    return (this.#order = order.sort())
  }

  /** The first `size` records as they were before any write, for another database. */
  fresh(size: number): Dataset {
    return new Dataset(this.#file, size)
  }

  record(id: number): City {
    const columns = this.#columns
    const city = id % columns.name.length
    return {
      id,
      name: columns.name[city],
      country: columns.codes[columns.country[city]],
      featureCode: columns.codes[columns.featureCode[city]],
      adminCode: columns.codes[columns.adminCode[city]],
      population: this.population[id],
      loc: { type: 'Point', coordinates: [columns.longitude[city], columns.latitude[city]] },
    }
  }

  entry(id: number): Entry {
    return [keyOf(id), this.record(id)]
  }

  /** How many records sort before this one. */
  rankOf(id: number): number {
    const target = sortValueOf(id)
    let low = 0
    let high = this.size
    while (low < high) {
      const middle = (low + high) >>> 1
      if (this.order[middle] < target) low = middle + 1
      else high = middle
    }
    return low
  }

  /** Throws unless every field is right. */
  check(id: number, actual: City | undefined): void {
    const expected = this.record(id)
    const isRight =
      actual?.id === id &&
      actual.name === expected.name &&
      actual.country === expected.country &&
      actual.featureCode === expected.featureCode &&
      actual.adminCode === expected.adminCode &&
      actual.population === expected.population &&
      actual.loc.type === expected.loc.type &&
      actual.loc.coordinates[0] === expected.loc.coordinates[0] &&
      actual.loc.coordinates[1] === expected.loc.coordinates[1]
    if (!isRight) {
      throw new Error(`key ${keyOf(id)} gave ${JSON.stringify(actual)}, not ${JSON.stringify(expected)}`)
    }
  }

  /** Like `check`, for a record whose puts after the population `least` may not have landed. */
  checkSince(id: number, actual: City | undefined, least: number): asserts actual is City {
    const latest = this.population[id]
    const isEarlier = actual !== undefined && actual.population >= least && actual.population < latest
    this.check(id, isEarlier ? { ...actual, population: latest } : actual)
  }
}
