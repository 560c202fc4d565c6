import type { Routes } from './data.mjs'

/** The airports of a journey with the fewest hops, both ends included, or `undefined` when there is none. */
export async function fewestHops(
  routes: Routes,
  origin: string,
  destination: string,
): Promise<string[] | undefined> {
  if (origin === destination) return [origin]
  const reachedFrom = new Map<string, string>()
  // The walk is breadth-first and lazy: it comes to each airport by a shortest path, and stops when we do.
  for await (const { key, parent } of routes.walk(origin)) {
    reachedFrom.set(key, parent)
    if (key !== destination) continue
    const journey = [key]
    for (let stop = reachedFrom.get(key); stop; stop = reachedFrom.get(stop)) journey.unshift(stop)
    return journey
  }
  return undefined
}
