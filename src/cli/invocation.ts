import { invalidOption } from '../util/options.js'
import type { Io, Output } from './output.js'

/** One run of a command: its arguments, checked options and streams. */
export class Invocation {
  constructor(
    readonly args: string[],
    readonly options: Record<string, string | boolean | undefined>,
    readonly io: Io,
    readonly output: Output,
  ) {}

  flag(name: string): boolean {
    return this.options[name] === true
  }

  text(name: string): string | undefined {
    return this.options[name] as string | undefined
  }

  choice<const Choice extends string>(name: string, choices: readonly Choice[]): Choice | undefined {
    const given = this.text(name) as Choice | undefined
    if (given === undefined || choices.includes(given)) return given
    throw invalidOption(`--${name} is "${given}"; use one of ${choices.join(', ')}`)
  }

  integer(name: string, least: number, most = Number.MAX_SAFE_INTEGER): number | undefined {
    const given = this.text(name)
    if (given === undefined) return undefined
    if (/^\d+$/.test(given) && Number(given) >= least && Number(given) <= most) return Number(given)
    const range = most === Number.MAX_SAFE_INTEGER ? `of at least ${least}` : `from ${least} to ${most}`
    throw invalidOption(`--${name} is "${given}"; give a whole number ${range}`)
  }
}
