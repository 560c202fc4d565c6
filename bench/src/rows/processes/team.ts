import assert from 'node:assert/strict'
import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'
import type { Subject } from '../../subject.js'
import { WARM_UP_SHARE } from '../reads.js'
import { type Load, now, type Order, type Report } from './orders.js'

/** Long enough for every process to have its order before the start. */
const BARRIER_MS = 50
/** A process compiles its code for a load as it first runs it, on cores that it shares. */
const LEAST_WARM_UP_SHARE = 0.5

class Member {
  readonly #child: ChildProcess = fork(new URL('member.js', import.meta.url), {
    serialization: 'advanced',
    stdio: ['ignore', 2, 2, 'ipc'],
  })
  readonly #exited = once(this.#child, 'exit')

  async ask(order: Order): Promise<Report | undefined> {
    this.#child.send(order)
    const died = this.#exited.then(([code, signal]) =>
      assert.fail(`a process ended with ${signal ?? `exit code ${code}`}`),
    )
    const [{ report }] = await Promise.race([once(this.#child, 'message'), died])
    return report
  }

  async close(): Promise<void> {
    await this.ask({ kind: 'close' })
    this.#child.kill('SIGKILL')
    await this.#exited
  }
}

/** Processes that have one database open and warm. The model stays with the process that starts them. */
export class Team {
  readonly #members: Member[] = []
  #seed = 100

  private constructor(readonly subject: Subject) {}

  static async start(subject: Subject, size: number): Promise<Team> {
    const team = new Team(subject)
    const { job, directory, data } = subject
    team.#members.push(...Array.from({ length: size }, () => new Member()))
    await Promise.all(
      team.#members.map((member, place) =>
        member.ask({ kind: 'open', job, directory, population: data.population, warmLog: place === 0 }),
      ),
    )
    return team
  }

  get size(): number {
    return this.#members.length
  }

  /** Runs a load in each process over one window, checks what they left, and gives the rate of each. */
  async run(loads: Load[], seconds: number): Promise<number[]> {
    const { population } = this.subject.data
    const start = now() + BARRIER_MS
    const from = start + Math.max(seconds * WARM_UP_SHARE, this.subject.seconds * LEAST_WARM_UP_SHARE) * 1000
    const window = { start, from, until: from + seconds * 1000 }
    const reports = await Promise.all(
      loads.map(async (load, place) => {
        const seed = (this.#seed += 2)
        const report = await this.#members[place].ask({ kind: 'run', load, window, seed, population })
        assert.ok(report)
        return report
      }),
    )
    const isReader = (place: number): boolean => loads[place].kind === 'gets'
    const ids = this.#applyWrites(reports.filter((_, place) => !isReader(place)))
    for (const { population: seen } of reports.filter((_, place) => isReader(place))) {
      assert.ok(
        seen.every((value, id) => value <= population[id]),
        'a get gave a population that nobody wrote',
      )
    }
    // Each process reads back a part, most of which another wrote.
    await Promise.all(
      this.#members.map((member, place) =>
        member.ask({ kind: 'check', ids: ids.filter((_, at) => at % this.size === place), population }),
      ),
    )
    return reports.map(({ rate }) => rate)
  }

  /** Adds each writer's changes to the model, and gives the records that were written. */
  #applyWrites(reports: Report[]): number[] {
    const { population, size } = this.subject.data
    const ids: number[] = []
    for (let id = 0; id < size; id++) {
      if (!reports.some(({ touched }) => touched[id])) continue
      const before = population[id]
      for (const report of reports) population[id] += report.population[id] - before
      ids.push(id)
    }
    return ids
  }

  async close(): Promise<void> {
    for (const member of this.#members.splice(0)) await member.close()
  }
}
