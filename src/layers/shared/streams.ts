export async function* streamOf<Item>(items: Iterable<Item>): AsyncGenerator<Item> {
  yield* items
}

/** Cuts `items` into arrays within both limits. An item that is over `mostSize` by itself comes alone. */
export async function* inBatches<Item>(
  items: AsyncIterable<Item>,
  sizeOf: (item: Item) => number,
  mostItems: number,
  mostSize: number,
): AsyncGenerator<Item[]> {
  let batch: Item[] = []
  let total = 0
  for await (const item of items) {
    const size = sizeOf(item)
    if (batch.length > 0 && (batch.length === mostItems || total + size > mostSize)) {
      yield batch
      batch = []
      total = 0
    }
    batch.push(item)
    total += size
  }
  if (batch.length > 0) yield batch
}
