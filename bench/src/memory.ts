// The kernel keeps a peak of resident memory only, so the peaks of its parts are sampled.
import { readFileSync } from 'node:fs'

const MIB = 2 ** 20
const SAMPLE_MS = 25

let timer: NodeJS.Timeout | undefined
let anonymous: number | undefined
let native: number | undefined

export function statusMiB(field: string, pid: number | 'self' = 'self'): number | undefined {
  if (process.platform !== 'linux') return undefined
  const match = new RegExp(`^${field}:\\s*(\\d+) kB`, 'm').exec(readFileSync(`/proc/${pid}/status`, 'utf8'))
  return match ? Number(match[1]) / 1024 : undefined
}

export function startSampling(): void {
  timer = setInterval(sampleMemory, SAMPLE_MS).unref()
}

/** Also called between steps, since a busy event loop holds the timer back. */
export function sampleMemory(): void {
  const now = timer && statusMiB('RssAnon')
  if (now === undefined) return
  const { heapTotal, arrayBuffers } = process.memoryUsage()
  anonymous = Math.max(anonymous ?? 0, now)
  native = Math.max(native ?? 0, now - (heapTotal + arrayBuffers) / MIB)
}

/** In MiB. Ends the sampling. */
export function peakMemory(): Record<'peak' | 'anonymous' | 'native', number | undefined> {
  clearInterval(timer)
  timer = undefined
  // On Linux, maxRSS starts from the size of the parent process.
  return { peak: statusMiB('VmHWM') ?? process.resourceUsage().maxRSS / 1024, anonymous, native }
}
