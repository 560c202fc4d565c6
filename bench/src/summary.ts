import { readFileSync } from 'node:fs'
import { arch, availableParallelism, cpus, release, totalmem, type } from 'node:os'
import type { Growth } from './growth/index.js'
import type { RunResult } from './job.js'
import type { Options } from './options.js'
import { type Metric, ROWS } from './rows/index.js'
import { STORES } from './stores/index.js'
import { type Target, targetsFor } from './targets.js'

/** A target, and the ratio that was measured for it. There is none when its peer did not run. */
export interface Verdict extends Pick<Target, 'least' | 'peer'> {
  store: string
  ratio?: number
}

export interface Line extends Metric {
  row: string
  metric: string
  /** These three are by store. */
  samples: Record<string, number[]>
  medians: Partial<Record<string, number>>
  /** Above 1, that column of ours beats its rival, or the best embedded peer if it names none. */
  ratios: Partial<Record<string, number>>
  bestPeer?: string
  verdicts?: Verdict[]
}

export interface Summary extends Pick<
  Options,
  'records' | 'serverRecords' | 'runs' | 'seconds' | 'cacheBytes'
> {
  machine: string
  /** The version of each store. */
  stores: Record<string, string>
  lines: Line[]
  growth?: Growth
}

function isEmbeddedPeer(store: string): boolean {
  return STORES[store].peer !== undefined && !STORES[store].onServer
}

/** Whether `store` is ours and `other` is a peer that its ratio may be taken against. */
export function isComparedWith(store: string, other: string): boolean {
  const { peer, rival } = STORES[store]
  if (peer !== undefined) return false
  return rival === undefined ? isEmbeddedPeer(other) : other === rival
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
  const ranked = scores.toSorted((a, b) => b.score - a.score)
  for (const { store, score } of scores) {
    const peer = ranked.find((other) => isComparedWith(store, other.store))
    if (peer) line.ratios[store] = score / peer.score
  }
  return { ...line, bestPeer: ranked.find(({ store }) => isEmbeddedPeer(store))?.store }
}

function ratioFor(
  { medians, ratios, better, isRatio }: Line,
  store: string,
  peer?: string,
): number | undefined {
  if (isRatio) return medians[store]
  if (peer === undefined) return ratios[store]
  const [ours, theirs] = [medians[store], medians[peer]]
  if (ours === undefined || theirs === undefined) return undefined
  return better === 'higher' ? ours / theirs : theirs / ours
}

function judge(line: Line, { records, stores }: Options): Line {
  const [firstMetric] = Object.keys(ROWS[line.row].metrics)
  const verdicts = targetsFor(records)
    .filter(({ row, metric = firstMetric }) => row === line.row && metric === line.metric)
    .map(({ store = 'cairnkv', least, peer }) => ({ store, least, peer, ratio: ratioFor(line, store, peer) }))
  return { ...line, verdicts: verdicts.filter(({ store }) => stores.includes(store)) }
}

export function summarize(options: Options, results: Record<string, RunResult[]>): Summary {
  const { records, runs, seconds, cacheBytes } = options
  return {
    records,
    serverRecords: Math.min(records, options.serverRecords),
    runs,
    seconds,
    cacheBytes,
    machine: [
      cpus().at(0)?.model.trim() ?? 'unknown CPU',
      `${availableParallelism()} cores`,
      `${Math.round(totalmem() / 2 ** 30)} GiB`,
      `${type()} ${release()} ${arch()}`,
      `Node ${process.versions.node}`,
    ].join(', '),
    stores: Object.fromEntries(options.stores.map((store) => [store, versionOf(store)])),
    lines: options.rows.flatMap((row) =>
      Object.keys(ROWS[row].metrics).map((metric) => judge(lineFor(row, metric, results), options)),
    ),
  }
}
