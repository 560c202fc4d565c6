// What one process does during a row. Each load gives its operations a second within the window.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { type City, type Dataset, keyOf } from '../../dataset.js'
import { uniform } from '../../random.js'
import type { Connection } from '../../stores/adapter.js'
import { BURST_MS } from '../mixed.js'
import { draw, getEach, type Slice, timeSlicesUntil } from '../reads.js'
import { putter, transferrer, type Write } from '../writes.js'
import { type Load, now, type Share, type Window } from './orders.js'

interface Bench {
  store: Connection
  data: Dataset
  touched: Uint8Array
  window: Window
  seed: number
}

function writersIn({ first, step, total }: Share): number[] {
  return Array.from({ length: Math.ceil((total - first) / step) }, (_, at) => first + at * step)
}

/** Counts the writes that resolve within the window. */
class Tally {
  #count = 0

  constructor(readonly window: Window) {}

  /** Gives whether the window is still open. */
  add(): boolean {
    const time = now()
    if (time >= this.window.until) return false
    if (time >= this.window.from) this.#count++
    return true
  }

  get rate(): number {
    return (this.#count / (this.window.until - this.window.from)) * 1000
  }
}

async function keepWriting({ store, touched, window }: Bench, share: Share, write: Write): Promise<number> {
  const tally = new Tally(window)
  await Promise.all(
    writersIn(share).map(async (writer) => {
      do await write(store, writer, touched)
      while (tally.add())
    }),
  )
  return tally.rate
}

/** Starts the writes that are due in bursts, as far as writers are idle. */
async function pace(bench: Bench, share: Share, perSecond: number, write: Write): Promise<number> {
  const { store, touched, window } = bench
  const tally = new Tally(window)
  const idle = writersIn(share)
  const latest = new Map<number, Promise<void>>()

  async function writeOnce(writer: number): Promise<void> {
    await write(store, writer, touched)
    tally.add()
    idle.push(writer)
  }

  for (let started = 0; now() < window.until; await sleep(BURST_MS)) {
    const due = Math.floor(((now() - window.start) / 1000) * perSecond)
    for (const writer of idle.splice(0, due - started)) {
      latest.set(writer, writeOnce(writer))
      started++
    }
  }
  await Promise.all(latest.values())
  return tally.rate
}

/** Puts only raise a population, so a get must never show less than one before it did. */
async function keepGetting({ store, data, window, seed }: Bench): Promise<number> {
  const nextId = uniform(data.size, seed)

  function check(id: number, value: City | undefined): void {
    assert.ok(value && value.population >= data.population[id], 'a get gave an older record, or none')
    data.population[id] = value.population
    data.check(id, value)
  }

  function nextSlice(): Slice<(City | undefined)[]> {
    const ids = draw(data.batchSize, nextId)
    const keys = ids.map(keyOf)
    return {
      operations: keys.length,
      run: () => getEach(store, keys),
      check: (values) => ids.forEach((id, at) => check(id, values[at])),
    }
  }

  await timeSlicesUntil(() => now() >= window.from, nextSlice)
  return timeSlicesUntil(() => now() >= window.until, nextSlice)
}

export async function runLoad(load: Load, bench: Bench): Promise<number> {
  const { data, seed, window } = bench
  await sleep(Math.max(0, window.start - now()))
  switch (load.kind) {
    case 'gets':
      return keepGetting(bench)
    case 'puts':
      return keepWriting(bench, load.share, putter(data, load.share.total, seed))
    case 'paced-puts':
      return pace(bench, load.share, load.perSecond, putter(data, load.share.total, seed))
    case 'transfers':
      return keepWriting(bench, load.share, transferrer(data, seed))
  }
}
