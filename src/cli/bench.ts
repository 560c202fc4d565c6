import { runBenchmark } from '../layers/shared/benchmark.js'
import type { Invocation } from './invocation.js'
import { formatCount } from './output.js'
import { withScratch } from './scratch.js'

/** `runBenchmark` has the defaults and the bounds. */
export async function bench(call: Invocation): Promise<void> {
  const { output } = call
  const engine = call.choice('engine', ['btree', 'lsm', 'memory']) ?? 'btree'
  const options = {
    records: call.integer('records', 1),
    valueBytes: call.integer('value-bytes', 1),
    batchSize: call.integer('batch', 1),
    signal: call.io.catchInterrupt(),
  }
  output.showTime('Measuring')
  const result = await withScratch({ engine }, (db) => runBenchmark(db, options), call.text('dir'))
  if (output.isJson) return output.json({ engine, ...result })
  const rows = Object.entries(result).map(([name, figure]) => [
    name.replace(/[A-Z]/g, (capital) => ` ${capital.toLowerCase()}`),
    formatCount(Math.round(figure)),
  ])
  await output.table(['FIGURE', 'VALUE'], [['engine', engine], ...rows])
}
