import { readFileSync } from 'node:fs'
import { uniform } from '../random.js'
import type { Subject } from '../subject.js'

const MIB = 2 ** 20

function statusMiB(field: string): number | undefined {
  if (process.platform !== 'linux') return undefined
  const match = new RegExp(`^${field}:\\s*(\\d+) kB`, 'm').exec(readFileSync('/proc/self/status', 'utf8'))
  return match ? Number(match[1]) / 1024 : undefined
}

let peakAnonymous: number | undefined

/** The kernel keeps no peak of this figure, so it is sampled after each row. */
export function sampleMemory(): void {
  const now = statusMiB('RssAnon')
  if (now !== undefined) peakAnonymous = Math.max(peakAnonymous ?? 0, now)
}

export function memory(): Record<'peak' | 'anonymous', number | undefined> {
  // On Linux, maxRSS starts from the size of the parent process.
  return { peak: statusMiB('VmHWM') ?? process.resourceUsage().maxRSS / 1024, anonymous: peakAnonymous }
}

export async function size(subject: Subject): Promise<number> {
  return (await subject.bytesOnDisk()) / MIB
}

export async function compactedSize(subject: Subject): Promise<number | undefined> {
  if (!subject.adapter.compact) return undefined
  await subject.close()
  await subject.adapter.compact(subject.directory)
  const result = await size(subject)
  const nextId = uniform(subject.data.size, 11)
  await subject.checkRecords(Array.from({ length: 5000 }, nextId))
  return result
}
