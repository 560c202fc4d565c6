import { settle } from '../subject.js'

const ROUNDS = 4

/** Runs for about that long, and gives a rate. */
type Trial = (seconds: number) => Promise<number>

/** The rates of two trials, which take turns since a machine's speed drifts. An untimed round comes first. */
export async function inTurns(seconds: number, trials: [Trial, Trial]): Promise<[number, number]> {
  for (const trial of trials) await trial(seconds / ROUNDS)
  await settle()
  const rates: [number, number] = [0, 0]
  for (let round = 0; round < ROUNDS; round++) {
    for (const at of round % 2 === 0 ? [0, 1] : [1, 0]) {
      rates[at] += (await trials[at](seconds / ROUNDS)) / ROUNDS
    }
  }
  return rates
}
