import { readFileSync } from 'node:fs'
import { STORES } from './stores/index.js'
import type { Line, Summary } from './summary.js'

function isLine(line: Partial<Line> | null): boolean {
  return typeof line?.label === 'string' && typeof line.unit === 'string' && !!line.medians && !!line.ratios
}

function isSummary(saved: Partial<Summary> | null): saved is Summary {
  if (!saved?.stores || !Array.isArray(saved.lines)) return false
  return (
    [saved.records, saved.serverRecords, saved.runs, saved.seconds].every(Number.isFinite) &&
    typeof saved.machine === 'string' &&
    Object.keys(saved.stores).every((store) => Object.hasOwn(STORES, store)) &&
    saved.lines.every(isLine) &&
    (saved.growth === undefined || Array.isArray(saved.growth?.lines))
  )
}

/** Reads what `--json` printed. */
export function readSummary(file: string): Summary {
  const text = readFileSync(file, 'utf8')
  const advice = `${file} is not the benchmark's JSON; save it with npm run --silent bench -- --json`
  let saved: Partial<Summary> | null
  try {
    saved = JSON.parse(text)
  } catch (cause) {
    throw new Error(advice, { cause })
  }
  if (!isSummary(saved)) throw new Error(advice)
  return saved
}
