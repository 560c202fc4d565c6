import type { Figures } from './rows/index.js'
import type { Setup } from './stores/adapter.js'

/** One run of one store. */
export interface Job extends Setup {
  store: string
  directory: string
  columnsFile: string
  records: number
  seconds: number
  rows: string[]
}

/** By row name. */
export type RunResult = Record<string, Figures>

/** What another thread or process needs to open the main database and know what it holds. */
export interface Handover {
  job: Job
  population: Int32Array
}
