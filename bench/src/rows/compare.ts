import { settle } from '../subject.js'

const ROUNDS = 4

/** Runs for about that long, and gives a rate. */
type Trial = (seconds: number) => Promise<number>

/** The rates of several trials, which take turns since a machine's speed drifts. An untimed round comes first. */
export async function inTurns(seconds: number, trials: Trial[]): Promise<number[]> {
  for (const trial of trials) await trial(seconds / ROUNDS)
  await settle()
  const rates = trials.map(() => 0)
  const order = [...trials.keys()]
  for (let round = 0; round < ROUNDS; round++) {
    for (const at of round % 2 === 0 ? order : order.toReversed()) {
      rates[at] += (await trials[at](seconds / ROUNDS)) / ROUNDS
    }
  }
  return rates
}
