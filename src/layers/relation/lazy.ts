import { checkSignal } from '../../util/errors.js'

/** Rows that are read as they are needed. Each pass over them reads one snapshot, taken at its first row. */
export class Lazy<Row> implements AsyncIterable<Row> {
  readonly #start: () => AsyncIterableIterator<Row>

  /** @internal */
  constructor(start: () => AsyncIterableIterator<Row>) {
    this.#start = start
  }

  /** Starts a new pass. Leaving the loop early lets go of its snapshot. */
  [Symbol.asyncIterator](): AsyncIterableIterator<Row> {
    return this.#start()
  }

  /** Every row at once. */
  async toArray(): Promise<Row[]> {
    const all: Row[] = []
    for await (const row of this) all.push(row)
    return all
  }
}

export function mapRows<Source, Row>(rows: AsyncIterable<Source>, map: (row: Source) => Row): Lazy<Row> {
  return new Lazy(async function* () {
    for await (const row of rows) yield map(row)
  })
}

/** Applies `limit` and `signal` to rows that are put together from several reads. */
export function withLimitAndSignal<Row>(
  rows: () => AsyncIterable<Row>,
  { limit = Infinity, signal }: { limit?: number; signal?: AbortSignal },
): Lazy<Row> {
  return new Lazy(async function* () {
    checkSignal(signal)
    let left = limit
    if (left === 0) return
    for await (const row of rows()) {
      yield row
      if (--left === 0) return
      checkSignal(signal)
    }
  })
}
