export async function* streamOf<Item>(items: Iterable<Item>): AsyncGenerator<Item> {
  yield* items
}

/** Cuts `items` into arrays within both limits. An item that alone exceeds `maxSize` gets an array of its own. */
export async function* inBatches<Item>(
  items: AsyncIterable<Item>,
  sizeOf: (item: Item) => number,
  maxItems: number,
  maxSize: number,
): AsyncGenerator<Item[]> {
  let batch: Item[] = []
  let total = 0
  for await (const item of items) {
    const size = sizeOf(item)
    if (batch.length > 0 && (batch.length === maxItems || total + size > maxSize)) {
      yield batch
      batch = []
      total = 0
    }
    batch.push(item)
    total += size
  }
  if (batch.length > 0) yield batch
}
