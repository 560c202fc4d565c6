import type { Handover } from '../../job.js'

/** Times on the clock of `now`. Work starts at `start`, counts from `from`, and ends at `until`. */
export type Window = Record<'start' | 'from' | 'until', number>

/** Writers `first`, `first + step` and so on, of `total` over all processes. */
export type Share = Record<'first' | 'step' | 'total', number>

export type Load =
  | { kind: 'gets' }
  | { kind: 'puts' | 'transfers'; share: Share }
  | { kind: 'paced-puts'; share: Share; perSecond: number }

export type Order =
  | ({ kind: 'open'; directory: string; warmLog: boolean } & Handover)
  | { kind: 'run'; load: Load; window: Window; seed: number; population: Int32Array }
  | { kind: 'check'; ids: number[]; population: Int32Array }
  | { kind: 'close' }

/** The answer to `run`. */
export interface Report {
  /** Operations a second within the window. */
  rate: number
  /** What it was given, with a writer's own changes, or with the latest that a reader saw. */
  population: Int32Array
  /** 1 for each record that it wrote. */
  touched: Uint8Array
}

const ORIGIN = Number(process.hrtime.bigint()) / 1e6 - performance.now()

/** Milliseconds on a clock that all processes of the machine share. */
export function now(): number {
  return ORIGIN + performance.now()
}
