import { type City, Dataset, keyOf } from './dataset.js'
import { scramble, uniform } from './random.js'

const CORPUS_BYTES = 8_000_000
const BATCH_BYTES = 1_000_000
/** About what the other fields of a city take. */
const CITY_BYTES = 60

/** Cities with a long text, which changes with each put. */
export class Documents extends Dataset {
  override readonly batchSize: number
  readonly #textBytes: number
  /** Place names and numbers in random order. A text is a stretch of it, which costs nothing to make. */
  readonly #corpus: string

  constructor(file: string, size: number, valueBytes: number) {
    super(file, size)
    this.batchSize = Math.ceil(BATCH_BYTES / valueBytes)
    this.#textBytes = valueBytes - CITY_BYTES
    const next = uniform(2 ** 20, 13)
    const corpus = Buffer.alloc(CORPUS_BYTES)
    for (let at = 0; at < corpus.length;) {
      const [from, to] = [next(), next()].map((id) => super.record(id).name)
      // ASCII only, so that a length is a number of bytes.
      const sentence = `${from} to ${to}, ${next() % 2000} km. `.normalize('NFD').replace(/[^ -~]/g, '')
      at += corpus.write(sentence, at, 'latin1')
    }
    this.#corpus = corpus.toString('latin1')
  }

  #text(id: number): string {
    const start = scramble(scramble(id) + this.population[id]) % (CORPUS_BYTES - this.#textBytes)
    return this.#corpus.slice(start, start + this.#textBytes)
  }

  override record(id: number): City {
    const city = super.record(id)
    city.text = this.#text(id)
    return city
  }

  override check(id: number, actual: City | undefined): void {
    if (actual?.text !== this.#text(id)) throw new Error(`key ${keyOf(id)} gave the wrong text, or none`)
    super.check(id, actual)
  }
}
