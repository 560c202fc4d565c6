import assert from 'node:assert/strict'
import { startChild } from './programs.mjs'

export const MIB = 1 << 20

/** Runs a fixture of `memory/` in a process of its own, so that the peak is its own. Gives what it printed. */
export async function measure(t, name, input) {
  const { code, signal, stderr, lines } = await startChild(t, `memory/${name}`, input).ended
  assert.deepEqual({ code, signal }, { code: 0, signal: null }, stderr)
  return lines.filter((line) => /^[[{]/.test(line)).map((line) => JSON.parse(line))
}
