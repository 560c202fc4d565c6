/** Mixes the bits of a 32-bit integer. Every step can be undone, so no two inputs collide. */
export function scramble(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x7feb352d)
  value = Math.imul(value ^ (value >>> 15), 0x846ca68b)
  return (value ^ (value >>> 16)) >>> 0
}

/** Numbers in [0, 1), the same for the same seed. */
function fractions(seed: number): () => number {
  let state = scramble(seed)
  return () => scramble((state = (state + 0x9e3779b9) | 0)) / 2 ** 32
}

/** Integers below `size`, all equally likely. */
export function uniform(size: number, seed: number): () => number {
  const next = fractions(seed)
  return () => Math.floor(next() * size)
}

/** Every integer below `size`, once. */
export function shuffled(size: number, seed: number): Uint32Array {
  const next = fractions(seed)
  const all = new Uint32Array(size)
  for (let last = 0; last < size; last++) {
    const other = Math.floor(next() * (last + 1))
    all[last] = all[other]
    all[other] = last
  }
  return all
}

const SKEW = 0.99

/**
 * Integers below `size`, where n has a weight of 1 / (n + 1) ^ 0.99. It inverts the integral of
 * that curve and rounds, which needs no table and is within 10% of the exact weight at 0, 3% elsewhere.
 */
export function zipf(size: number, seed: number): () => number {
  const next = fractions(seed)
  const power = 1 - SKEW
  const low = 0.5 ** power
  const span = (size + 0.5) ** power - low
  return () => Math.min(size, Math.max(1, Math.round((low + next() * span) ** (1 / power)))) - 1
}
