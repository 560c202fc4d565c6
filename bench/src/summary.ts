import { readFileSync } from 'node:fs'
import { arch, availableParallelism, cpus, release, totalmem, type } from 'node:os'
import type { RunResult } from './child.js'
import type { Options } from './options.js'
import { type Metric, ROWS } from './rows/index.js'
import { STORES } from './stores/index.js'

export interface Line extends Metric {
  row: string
  metric: string
  /** These three are by store. */
  samples: Record<string, number[]>
  medians: Partial<Record<string, number>>
  /** Above 1, that column of ours beats the best peer. */
  ratios: Partial<Record<string, number>>
  bestPeer?: string
}

export interface Summary extends Pick<Options, 'records' | 'runs' | 'seconds'> {
  machine: string
  /** The version of each store. */
  stores: Record<string, string>
  lines: Line[]
}

export function isOurs(store: string): boolean {
  return STORES[store].peer === undefined
}

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

function versionOf(store: string): string {
  const { peer } = STORES[store]
  const manifest = peer ? `../node_modules/${peer}/package.json` : '../../package.json'
  return JSON.parse(readFileSync(new URL(manifest, import.meta.url), 'utf8')).version
}

function lineFor(row: string, metric: string, results: Record<string, RunResult[]>): Line {
  const line: Line = { row, metric, ...ROWS[row].metrics[metric], samples: {}, medians: {}, ratios: {} }
  const scores: { store: string; score: number }[] = []
  for (const [store, runs] of Object.entries(results)) {
    const samples = runs.flatMap((run) => run[row][metric] ?? [])
    if (samples.length === 0) continue
    const middle = median(samples)
    line.samples[store] = samples
    line.medians[store] = middle
    scores.push({ store, score: line.better === 'higher' ? middle : 1 / middle })
  }
  const best = scores.toSorted((a, b) => b.score - a.score).find(({ store }) => !isOurs(store))
  if (best === undefined) return line
  for (const { store, score } of scores) if (isOurs(store)) line.ratios[store] = score / best.score
  return { ...line, bestPeer: best.store }
}

export function summarize(options: Options, results: Record<string, RunResult[]>): Summary {
  const { records, runs, seconds } = options
  return {
    records,
    runs,
    seconds,
    machine: [
      cpus().at(0)?.model.trim() ?? 'unknown CPU',
      `${availableParallelism()} cores`,
      `${Math.round(totalmem() / 2 ** 30)} GiB`,
      `${type()} ${release()} ${arch()}`,
      `Node ${process.versions.node}`,
    ].join(', '),
    stores: Object.fromEntries(options.stores.map((store) => [store, versionOf(store)])),
    lines: options.rows.flatMap((row) =>
      Object.keys(ROWS[row].metrics).map((metric) => lineFor(row, metric, results)),
    ),
  }
}
