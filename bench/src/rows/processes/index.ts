// The rows with several processes. They share one database, and those with as many processes share a team.
import type { Subject } from '../../subject.js'
import { MOST_IN_FLIGHT, OFFERED_PUTS } from '../mixed.js'
import { load, LONG_ROW, WRITERS } from '../writes.js'
import type { Load, Share } from './orders.js'
import { Team } from './team.js'

const MOST_RECORDS = 300_000

/** Gives nothing for a store that processes cannot share. */
async function teamOf(subject: Subject, size: number): Promise<Team | undefined> {
  const { adapter, data } = subject
  if (!adapter.openShared) return undefined
  if (subject.team?.size === size) return subject.team
  await subject.close()
  if (!subject.shared) {
    const records = data.fresh(Math.min(data.size, MOST_RECORDS))
    subject.shared = subject.sibling('shared', records, { ...adapter, open: adapter.openShared })
    await load(subject.shared)
    await subject.shared.close()
  }
  return (subject.team = await Team.start(subject.shared, size))
}

function spread(total: number, processes: number): Share[] {
  return Array.from({ length: processes }, (_, first) => ({ first, step: processes, total }))
}

function sum(rates: number[]): number {
  return rates.reduce((total, rate) => total + rate, 0)
}

async function totalRate(subject: Subject, loads: Load[], seconds: number): Promise<number | undefined> {
  const team = await teamOf(subject, loads.length)
  return team && sum(await team.run(loads, seconds))
}

export function sharedGets(subject: Subject): Promise<number | undefined> {
  return totalRate(subject, [{ kind: 'gets' }], subject.seconds)
}

export function sharedLonePuts(subject: Subject, processes: number): Promise<number | undefined> {
  const loads = spread(processes, processes).map((share): Load => ({ kind: 'puts', share }))
  return totalRate(subject, loads, subject.seconds)
}

export function sharedWrites(
  subject: Subject,
  processes: number,
  kind: 'puts' | 'transfers',
): Promise<number | undefined> {
  const loads = spread(WRITERS, processes).map((share): Load => ({ kind, share }))
  return totalRate(subject, loads, subject.seconds * LONG_ROW)
}

/** One process reads while the others write: at a fixed rate between them, and then as fast as they can. */
export async function getsBesideProcesses(
  subject: Subject,
  processes: number,
): Promise<Partial<Record<'gets' | 'puts' | 'unthrottledGets' | 'unthrottledPuts', number>>> {
  const team = await teamOf(subject, processes)
  if (!team) return {}
  const writing = processes - 1
  const perSecond = OFFERED_PUTS / writing
  const paced = spread(MOST_IN_FLIGHT, writing).map((share): Load => ({
    kind: 'paced-puts',
    share,
    perSecond,
  }))
  const unthrottled = spread(WRITERS, writing).map((share): Load => ({ kind: 'puts', share }))
  const [gets, ...puts] = await team.run([{ kind: 'gets' }, ...paced], subject.seconds)
  const [unthrottledGets, ...allPuts] = await team.run([{ kind: 'gets' }, ...unthrottled], subject.seconds)
  return { gets, puts: sum(puts), unthrottledGets, unthrottledPuts: sum(allPuts) }
}
