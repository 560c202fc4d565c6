import { mkdirSync, readdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { type Dataset, keyOf } from './dataset.js'
import type { Job } from './job.js'
import type { Team } from './rows/processes/team.js'
import type { Adapter, Connection } from './stores/adapter.js'

const QUIET_MS = 40
const MAX_SETTLE_MS = 10_000

/** The store under test, with the data that it must hold. */
export class Subject {
  #connection: Connection | undefined
  /** The second database, with indexes, once a row has made it. It is closed with this one. */
  indexed: Subject | undefined
  /** The database of the rows with several processes, and the processes that have it open. */
  shared: Subject | undefined
  team: Team | undefined

  constructor(
    readonly adapter: Adapter,
    readonly directory: string,
    readonly data: Dataset,
    readonly job: Job,
  ) {
    mkdirSync(directory, { recursive: true })
  }

  /** How long a timed row runs. */
  get seconds(): number {
    return this.job.seconds
  }

  /** Another database of the same store, for a row that needs its own. */
  sibling(name: string, data: Dataset, adapter: Adapter = this.adapter): Subject {
    return new Subject(adapter, `${this.directory}_${name}`, data, this.job)
  }

  /** Opens the store if it is closed. */
  async connect(options = { objectCache: false }): Promise<Connection> {
    return (this.#connection ??= await this.adapter.open(this.directory, options))
  }

  async close(): Promise<void> {
    await this.#connection?.close()
    this.#connection = undefined
    await this.indexed?.close()
    await this.team?.close()
    this.team = undefined
  }

  /** Closes the store for good, and leaves no files or table for the next one. */
  async finish(): Promise<void> {
    await this.close()
    await this.adapter.server?.drop(this.directory)
    await this.indexed?.finish()
    await this.shared?.finish()
    rmSync(this.directory, { recursive: true })
  }

  /** Reads these records back, and throws unless each is as the model says. */
  async checkRecords(ids: number[]): Promise<void> {
    const store = await this.connect()
    for (let first = 0; first < ids.length; first += this.data.batchSize) {
      const batch = ids.slice(first, first + this.data.batchSize)
      const values = await store.getMany(batch.map(keyOf))
      batch.forEach((id, at) => this.data.check(id, values[at]))
    }
  }

  /** Closes the store and adds up its files, leaving out the holes in sparse ones. */
  async bytesOnDisk(): Promise<number> {
    await this.close()
    if (this.adapter.server) return this.adapter.server.bytesStored(this.directory)
    return readdirSync(this.directory, { recursive: true, encoding: 'utf8' })
      .map((name) => statSync(join(this.directory, name)))
      .filter((file) => file.isFile())
      .reduce((sum, file) => sum + Math.min(file.size, file.blocks * 512), 0)
  }
}

/** Waits for background threads to go quiet, so that a row does not pay for the work before it. */
export async function settle(): Promise<void> {
  for (let waited = 0; waited < MAX_SETTLE_MS; waited += QUIET_MS) {
    const before = process.cpuUsage()
    await sleep(QUIET_MS)
    const { user, system } = process.cpuUsage(before)
    if ((user + system) / 1000 < QUIET_MS / 10) return
  }
}
